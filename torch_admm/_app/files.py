"""Opening and saving files, with errors that a user can act on."""

import itertools
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from torch_admm._app import InputError

_LARGEST_FILE = 2**30


@contextmanager
def _failure_to(verb: str, path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot {verb} {path}: {error.strerror or error}.") from None


def read_bytes(path: Path) -> bytes:
    """The whole of a file that is neither empty nor oversized."""
    with _failure_to("read", path), path.open("rb") as file:
        if os.fstat(file.fileno()).st_size > _LARGEST_FILE:
            raise InputError(f"{path} is too large: the limit is {_LARGEST_FILE >> 30} GiB.")
        if not (data := file.read(_LARGEST_FILE)):
            raise InputError(f"{path} is empty.")
    return data


def check_replaceable(path: Path, *inputs: Path | None) -> None:
    """Refuse an output that the user has named, if writing it would destroy an input."""
    with _failure_to("write", path):
        for source in inputs:
            if source is not None and path.exists() and path.samefile(source):
                raise InputError(f"the output {path} would overwrite the input {source}. Give another --out.")
        if path.exists() and not path.is_file():
            raise InputError(f"the output {path} is not a regular file. Give --out a file's name.")


def prepare_folder(path: Path) -> None:
    """Make the output's folder, and fail now, not after the work is done, if it can't be written."""
    with _failure_to("write", path):
        path.parent.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path.parent).close()


def write_bytes(path: Path, data: bytes, replace: bool = False) -> Path:
    """Write all of `data` or nothing, and return where. Without `replace`, a name that is taken gets a number."""
    with _failure_to("write", path), tempfile.TemporaryDirectory(dir=path.parent, prefix=".torch-admm-") as folder:
        partial = Path(folder, "partial")
        partial.write_bytes(data)
        return partial.replace(path if replace else _claimed(path))


def _claimed(path: Path) -> Path:
    """The first free name. Creating the file is the test, so that two runs at once can't take the same."""
    for number in itertools.count(1):
        with suppress(FileExistsError):
            (free := path.with_stem(f"{path.stem}_{number}") if number > 1 else path).touch(exist_ok=False)
            break
    return free
