"""Keeps the module names in released pickles loadable: a pickle names the module in which each class then stood."""

import sys
from importlib import import_module

_MOVED = {
    "engine.rates": "engine.diagnostics",
    "solvers.inertial_model": "solvers.block_admm.inertial_model",
    "solvers.metric": "solvers.block_admm.metric",
    "solvers.pacing": "solvers.block_admm.auto",
    "solvers.schedule": "solvers.unrolled.schedule",
    "solvers.split_pacing": "solvers.splitting.auto",
    "solvers.split_state": "solvers.splitting.state",
    "solvers.staging": "solvers.unrolled.per_stage",
    "solvers.sweep": "solvers.block_admm.sweep",
    "solvers.tuning": "solvers.common.adaptation",
}

sys.modules.update({f"torch_admm.{old}": import_module(f"torch_admm.{new}") for old, new in _MOVED.items()})
