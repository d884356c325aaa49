"""A picture as it is restored, whichever file it came from."""

from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

MOST_PIXELS = 80_000_000
TOO_LARGE = f"is too large: the limit is {MOST_PIXELS // 10**6} megapixels"
# For each EXIF orientation: the quarter turns to the left, after mirroring left and right or not.
_TURNS = {2: (0, True), 3: (2, False), 4: (2, True), 5: (1, True), 6: (3, False), 7: (3, True), 8: (1, False)}


class Unreadable(Exception):
    """What is wrong with a picture, in words that follow its file's name."""


class Picture(NamedTuple):
    """An upright picture with black as 0 and white as 1.

    Attributes:
        colour: `(1, H, W)` or `(3, H, W)`.
        alpha: `(H, W)`, or None.
        bits: 8 or 16, or 32 or 64 for floats, which may lie a little outside that range.
        lossy: Whether it was compressed with loss.
        profile: Its ICC profile.
        window: The stored values that 0 and 1 stand for, where those were far from that range.
        frames: How many frames an animation has, of which this is the first.
    """

    colour: Tensor
    alpha: Tensor | None = None
    bits: int = 8
    lossy: bool = False
    profile: bytes | None = None
    window: tuple[float, float] = (0.0, 1.0)
    frames: int = 1

    @classmethod
    def of(cls, pixels: np.ndarray, bits: int, lossy: bool, profile: bytes | None, frames: int = 1) -> Self:
        """From `(H, W, C)` fractions in grey or RGB. An even C ends in alpha."""
        planes = torch.from_numpy(pixels.transpose(2, 0, 1).astype(np.float32, order="C"))
        colour, alpha = (planes, None) if len(planes) % 2 else (planes[:-1], planes[-1])
        # A profile names its colour space. That of CMYK or Lab does not describe the values that the picture now has.
        if profile and profile[16:20] != (b"RGB " if len(colour) == 3 else b"GRAY"):
            profile = None
        low, high = min(float(colour.min()), 0.0), max(float(colour.max()), 0.0)
        # Noise takes a picture of floats a little beyond [0, 1]. One that goes further is in other units.
        if low > -1 and high < 2:
            return cls(colour, alpha, bits, lossy, profile, frames=frames)
        return cls(((colour.double() - low) / (high - low)).float(), alpha, bits, lossy, profile, (low, high), frames)

    @property
    def stored(self) -> Tensor:
        """`colour` in the file's own units."""
        low, high = self.window
        return self.colour if self.window == (0, 1) else (low + (high - low) * self.colour.double())

    def pixels(self, bits: int) -> np.ndarray:
        """`(H, W, C)` in the type that a file of this depth stores."""
        planes = [*self.stored, *([] if self.alpha is None else [self.alpha])]
        pixels = np.empty((*planes[0].shape, len(planes)), f"{'u' if bits <= 16 else 'f'}{bits // 8}")
        for i, plane in enumerate(planes):
            pixels[..., i] = (plane.clamp(0, 1).mul_(2**bits - 1).round_() if bits <= 16 else plane).numpy()
        return pixels


def check_size(pixels: int) -> None:
    if pixels > MOST_PIXELS:
        raise Unreadable(TOO_LARGE)


def fractions(values: np.ndarray, depth: int) -> tuple[np.ndarray, int]:
    """The values with white as 1, and the bits that hold them. Wide integers are mostly counts, and have no white."""
    if values.dtype.kind == "f":
        if not (np.abs(values) <= np.finfo(np.float32).max).all():
            raise Unreadable("holds NaN or infinity. Replace them with numbers")
        return values.astype(np.float32), max(depth, 32)
    if values.min() < 0 or int(values.max()) > 65535:
        return values.astype(np.float32), 32
    return values.astype(np.float32) / (2 ** min(depth, 16) - 1), 8 if depth <= 8 else 16


def upright(pixels: np.ndarray, orientation: int) -> np.ndarray:
    turns, mirrored = _TURNS.get(orientation, (0, False))
    return np.rot90(pixels[:, ::-1] if mirrored else pixels, turns)
