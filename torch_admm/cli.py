"""The `torch-admm` command."""

import argparse
import logging
import math
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NoReturn

import torch

from torch_admm._app import InputError
from torch_admm._version import __version__

__all__ = ["main"]


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"torch-admm: error: {message} (see {self.prog} --help)\n")


def _amount(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not 0 <= value <= 1e6:
        raise argparse.ArgumentTypeError(f"must be a number from 0 to 1e6, but got {text!r}")
    return value


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="torch-admm", description="Restore pictures with differentiable ADMM.")
    parser.add_argument("--version", action="version", version=f"torch-admm {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    about = "Blur a photograph, restore it, and learn the weight through the layer."
    demo = commands.add_parser("demo", help=about, description=about)
    demo.add_argument("--out", type=Path, default=Path(), metavar="DIR", help="the folder for demo.png (default: here)")

    about = "Denoise a picture, or deblur it if a kernel is given."
    restore = commands.add_parser("restore", help=about, description=about)
    restore.add_argument("image", type=Path, metavar="IMAGE", help="a PNG, JPEG or TIFF picture, or a TIFF stack")
    restore.add_argument("--kernel", type=Path, metavar="FILE", help="the blur: a picture, a .npy file or a text table")
    restore.add_argument("--weight", type=_amount, metavar="W", help="of total variation (default: from the noise)")
    restore.add_argument(
        "--noise", type=_amount, metavar="S", help="its deviation, with white as 1 (default: estimated)"
    )
    restore.add_argument("--learned", action="store_true", help="denoise with the trained network, not total variation")
    restore.add_argument("--out", type=Path, metavar="FILE", help="a .png, .jpg or .tif (default: beside IMAGE)")

    about = "Run every layer on a device and on the CPU, and compare their results and times."
    check = commands.add_parser("check", help=about, description=about)

    for command in (demo, restore, check):
        command.add_argument("--device", metavar="D", help="such as cpu or cuda:1 (default: cuda where present)")
    return parser


def _device(name: str | None) -> torch.device:
    try:
        device = torch.device(name or ("cuda" if torch.cuda.is_available() else "cpu"))
        torch.zeros(1, device=device).item()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise InputError(f"cannot use the device {name!r}: {str(error).splitlines()[0].split('. ')[0]}") from None
    return device


def _run(arguments: argparse.Namespace) -> None:
    device = _device(arguments.device)
    # Each command imports only the libraries that it needs.
    if arguments.command == "demo":
        from torch_admm._app.demo import run_demo

        run_demo(arguments.out, device)
    elif arguments.command == "check":
        from torch_admm._app.check import run_check

        if not run_check(device):
            raise InputError(f"some layers fail on {device}, or give other results than on the CPU.")
    else:
        from torch_admm._app.restore import restore_file

        if arguments.noise is not None and arguments.noise > 1:
            raise InputError(
                f"--noise takes white as 1. For {arguments.noise:g} of 255, pass {arguments.noise / 255:.3g}."
            )
        files = arguments.image, arguments.out, arguments.kernel
        restore_file(*files, arguments.weight, arguments.noise, device, arguments.learned)


@contextmanager
def _notes_shown() -> Iterator[None]:
    """Shows what the library logs, such as that it is compiling a kernel, which would otherwise look like a hang."""
    logger, handler = logging.getLogger("torch_admm"), logging.StreamHandler(sys.stdout)
    level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line on `argv`, by default the process's own, and return its exit status."""
    arguments = _parser().parse_args(argv)
    try:
        with _notes_shown():
            _run(arguments)
    except (InputError, MemoryError, torch.OutOfMemoryError) as error:
        message = str(error) if isinstance(error, InputError) else "out of memory."
        print("torch-admm: error:", *message.splitlines(), file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0
