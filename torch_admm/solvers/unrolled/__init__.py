"""A solver as a trainable network."""

from torch_admm.solvers.unrolled.network import Unrolled

__all__ = ["Unrolled"]
