"""Functions with a value, a prox and exact derivatives."""

from torch_admm.functions.affine import Affine, HalfSpace
from torch_admm.functions.balls import L2, L2Ball, SecondOrderCone, Sphere
from torch_admm.functions.base import Curvature, Function
from torch_admm.functions.calculus import Composed, ElasticNet, SeparableSum, Tilted, Translated
from torch_admm.functions.concave import MCP, SCAD, CappedL1, Exponential, LogSum
from torch_admm.functions.cones import ExponentialCone, PowerCone
from torch_admm.functions.entropy import Entropy, LogSumExp
from torch_admm.functions.envelopes import Conjugate, MoreauEnvelope, SquaredDistance
from torch_admm.functions.finite import Binary, FiniteSet
from torch_admm.functions.group import Group, GroupL2
from torch_admm.functions.learned import Denoiser, Spline
from torch_admm.functions.losses import Amplitude, Hinge, Huber, LogBarrier, Logistic, Poisson, Quantile
from torch_admm.functions.norms import L1
from torch_admm.functions.ordered import TV1D, Monotone, SortedL1
from torch_admm.functions.powers import L0, LHalf, Lp, LTwoThirds
from torch_admm.functions.prior import LearnedPrior
from torch_admm.functions.quadratic import LeastSquares, Linear, Quadratic, SquaredL2, Zero
from torch_admm.functions.scaled import Scaled
from torch_admm.functions.sets import Box, NonNegative
from torch_admm.functions.simplex import CappedSimplex, L1Ball, LInf, Simplex
from torch_admm.functions.smooth import Smooth
from torch_admm.functions.sparse import Sparse
from torch_admm.functions.spectral import PSD, Eigen, NegLogDet, Nuclear, Orthogonal, Rank, Spectral

__all__ = [
    "L0",
    "L1",
    "L2",
    "MCP",
    "PSD",
    "SCAD",
    "TV1D",
    "Affine",
    "Amplitude",
    "Binary",
    "Box",
    "CappedL1",
    "CappedSimplex",
    "Composed",
    "Conjugate",
    "Curvature",
    "Denoiser",
    "Eigen",
    "ElasticNet",
    "Entropy",
    "Exponential",
    "ExponentialCone",
    "FiniteSet",
    "Function",
    "Group",
    "GroupL2",
    "HalfSpace",
    "Hinge",
    "Huber",
    "L1Ball",
    "L2Ball",
    "LHalf",
    "LInf",
    "LTwoThirds",
    "LearnedPrior",
    "LeastSquares",
    "Linear",
    "LogBarrier",
    "LogSum",
    "LogSumExp",
    "Logistic",
    "Lp",
    "Monotone",
    "MoreauEnvelope",
    "NegLogDet",
    "NonNegative",
    "Nuclear",
    "Orthogonal",
    "Poisson",
    "PowerCone",
    "Quadratic",
    "Quantile",
    "Rank",
    "Scaled",
    "SecondOrderCone",
    "SeparableSum",
    "Simplex",
    "Smooth",
    "SortedL1",
    "Sparse",
    "Spectral",
    "Sphere",
    "Spline",
    "SquaredDistance",
    "SquaredL2",
    "Tilted",
    "Translated",
    "Zero",
]
