"""Reads what the releases saved. Format 1 lies in this folder, and each later format in a folder of its own."""

import functools
import io
import json
import lzma
from pathlib import Path

import torch

HERE = Path(__file__).parent
FORMATS = {"format 1": HERE} | {path.name.replace("-", " "): path for path in sorted(HERE.glob("format-*"))}


def _read(path):
    if path.suffix == ".json":
        return json.loads(path.read_text("utf-8"))
    data = path.read_bytes()
    return torch.load(io.BytesIO(lzma.decompress(data) if path.suffix == ".xz" else data), weights_only=True)


@functools.cache
def stored(file):
    """The entries of the files of this name, by format and name."""
    paths = {label: folder / file for label, folder in FORMATS.items() if (folder / file).exists()}
    return {(label, name): entry for label, path in paths.items() for name, entry in _read(path).items()}


def opened(file, key):
    """One pickle. Each is stored apart, so that one which no longer opens fails only its own tests."""
    return torch.load(io.BytesIO(stored(file)[key].numpy().tobytes()), weights_only=False)
