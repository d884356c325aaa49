"""One file for each algorithm: its state and its step."""

from torch_admm.solvers.admm import ADMM
from torch_admm.solvers.block_admm.metric import FullSplitting
from torch_admm.solvers.douglas_rachford import DouglasRachford
from torch_admm.solvers.inertial import InertialADMM
from torch_admm.solvers.interior_point import InteriorPoint
from torch_admm.solvers.proximal import ProximalADMM
from torch_admm.solvers.sequential import SequentialADMM
from torch_admm.solvers.unrolled.network import Unrolled
from torch_admm.solvers.variable_metric import VariableMetricADMM

__all__ = [
    "ADMM",
    "DouglasRachford",
    "FullSplitting",
    "InertialADMM",
    "InteriorPoint",
    "ProximalADMM",
    "SequentialADMM",
    "Unrolled",
    "VariableMetricADMM",
]
