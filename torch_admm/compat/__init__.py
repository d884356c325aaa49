"""Ways in from other libraries: a stand-in for qpth's layer, and a back end for cvxpylayers."""

import contextlib
from typing import TYPE_CHECKING, Any

from torch_admm._pickling import tag_classes
from torch_admm.compat.qp_function import QPFunction as QPFunction
from torch_admm.compat.qp_function import QPSolvers as QPSolvers

if TYPE_CHECKING:
    from torch_admm.compat.cvxpy_solver import CvxpySolver

    __all__ = ["CvxpySolver", "QPFunction", "QPSolvers"]


def __getattr__(name: str) -> Any:
    if name == "CvxpySolver":
        from torch_admm.compat.cvxpy_solver import CvxpySolver

        return CvxpySolver
    if name == "__all__":
        # `import *` must work without the extra.
        with contextlib.suppress(ImportError):
            return [__getattr__("CvxpySolver").__name__, "QPFunction", "QPSolvers"]
        return ["QPFunction", "QPSolvers"]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


tag_classes()
