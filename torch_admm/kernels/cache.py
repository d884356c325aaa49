"""Keys Numba's cache by all the sources of a kernel. Numba itself looks only at the kernel's own file."""

import functools
import hashlib
import pickle
import pkgutil
import sys
from pathlib import Path
from types import ModuleType

import numpy as np


def _source(module: ModuleType) -> bytes:
    return pkgutil.get_data(module.__name__, Path(str(module.__file__)).name) or b""


def _home(value: object) -> str:
    """The name of the module that a value is, or that defined it."""
    return value.__name__ if isinstance(value, ModuleType) else str(getattr(value, "__module__", ""))


def _holds_compiled_code(module: ModuleType) -> bool:
    homes = (_home(thing) for value in vars(module).values() for thing in (value, type(value)))
    return any(home.partition(".")[0] == "numba" for home in homes)


def _is_constant(value: object) -> bool:
    """Whether Numba would write the value into compiled code."""
    if isinstance(value, tuple):
        return all(map(_is_constant, value))
    return isinstance(value, int | float | complex | str | np.generic | np.ndarray)


@functools.cache
def fingerprint(module: ModuleType) -> str:
    """A digest of a module's source, of the constants that it imports, and of the compiled code that it imports.

    Call it while the module is imported, so that the file on disk is the code that runs.
    """
    digest, package = hashlib.sha256(_source(module)), module.__name__.partition(".")[0]
    for name, value in vars(module).items():
        home = _home(value)
        if _is_constant(value) and not name.startswith("__"):
            digest.update(pickle.dumps(value))
        elif home != module.__name__ and home.partition(".")[0] in (package, "torch_admm"):
            if _holds_compiled_code(source := sys.modules[home]):
                digest.update(fingerprint(source).encode())
            elif source is value:
                digest.update(_source(source))
    return digest.hexdigest()[:12]
