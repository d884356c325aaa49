"""The catalogue. An operator is tested by being listed here."""

import functools

import pytest
import torch

from torch_admm import operators as op
from torch_admm.linalg import gram

BATCH = 3


def rand(*shape, dtype=torch.float64):
    return torch.randn(*shape, dtype=dtype)


def crand(*shape):
    return rand(*shape, dtype=torch.complex128)


class Shifted(op.Operator):
    """A user's own operator, with nothing but forward and adjoint, and per-sample data that it does not declare."""

    def __init__(self, weight):
        super().__init__()
        self.register_buffer("weight", weight)

    def forward(self, x):
        return x + self.weight * x.roll(1, -1)

    def adjoint(self, y):
        return y + (self.weight * y).roll(-1, -1)


def conv(s, *size, **options):
    return op.Convolution(rand(*(size or (3, 2))), s, **options)


def peaked():
    """A kernel whose centre dominates, so that its systems are well conditioned."""
    kernel = rand(3, 2) / 4
    kernel[1, 1] = 2
    return kernel


def normal(A, t, r):
    return t * op.Identity() - r * A.H @ A


Scalar, Diagonal, Fourier, Cosine = gram.ScalarGram, gram.DiagonalGram, gram.FourierGram, gram.CosineGram
Dense, RankOne, Unknown, Sum = gram.DenseGram, gram.RankOneGram, gram.MatvecGram, gram.SumGram

# name: (the operator on samples (2, *s), the structure of its Gram matrix)
CATALOGUE = {
    "identity": (lambda s: op.Identity(), Scalar),
    "zero": (lambda s: op.Zero(), Scalar),
    "diagonal": (lambda s: op.Diagonal(rand(s[1])), Diagonal),
    "diagonal complex per sample": (lambda s: op.Diagonal(crand(BATCH, 1, *s)), Diagonal),
    "scale per sample": (lambda s: rand(BATCH, 1, 1, 1) * op.Identity(), Scalar),
    "mask": (lambda s: op.Mask(rand(*s) > 0), Diagonal),
    "wide": (lambda s: op.Matrix(rand(2, s[1])), Dense),
    "tall complex": (lambda s: op.Matrix(crand(7, s[1])), Dense),
    "matrix per sample": (lambda s: op.Matrix(rand(BATCH, 3, s[1])), Dense),
    "rank deficient": (lambda s: op.Matrix(rand(6, 2) @ rand(2, s[1])), Dense),
    "left": (lambda s: op.LeftProduct(rand(2, s[0])), Dense),
    "left per sample": (lambda s: op.LeftProduct(crand(BATCH, 5, s[0])), Dense),
    "right": (lambda s: op.RightProduct(crand(s[1], 2)), Dense),
    "sparse": (lambda s: op.as_operator((rand(3, s[1]) * (rand(3, s[1]) > -0.5)).to_sparse()), Unknown),
    "sparse per sample": (lambda s: op.SparseMatrix(torch.eye(2, s[1]).to_sparse(), crand(BATCH, 2)), Unknown),
    "gradient": (lambda s: op.Gradient(s), Cosine),
    "gradient 1-D": (lambda s: op.Gradient(s[1]), Cosine),
    "gradient 3-D": (lambda s: op.Gradient((2, *s)), Cosine),
    "gradient periodic": (lambda s: op.Gradient(s, periodic=True), Fourier),
    "convolution": (lambda s: conv(s), Fourier),
    "convolution larger than the image": (lambda s: conv(s, 7, 8), Fourier),
    "convolution per channel": (lambda s: conv(s, 2, 3, 3), Fourier),
    "convolution per sample": (lambda s: conv(s, BATCH, 1, 2, 3), Fourier),
    "convolution complex": (lambda s: op.Convolution(crand(2, 3), s), Fourier),
    "box blur": (lambda s: op.Convolution(torch.ones(s[1], dtype=torch.float64) / 3, s[1]), Fourier),
    **{
        f"convolution {boundary}": (lambda s, boundary=boundary: op.Convolution(peaked(), s, boundary), Unknown)
        for boundary in ("zero", "reflect", "symmetric", "replicate")
    },
    "bank": (lambda s: op.FilterBank(rand(3, 3, 2), s), Fourier),
    "bank reflect": (lambda s: op.FilterBank(rand(2, 3, 3), s, "reflect"), Unknown),
    "bank complex 1-D": (lambda s: op.FilterBank(crand(2, 3), s[1]), Fourier),
    "synthesis": (lambda s: op.FilterBank(rand(2, 3, 2), s).H, RankOne),
    "fft": (lambda s: op.FFT(s), Scalar),
    "dct": (lambda s: op.DCT(s), Scalar),
    "haar": (lambda s: op.Wavelet(s), Scalar),
    "db3": (lambda s: op.Wavelet(s, "db3", 2), Scalar),
    "downsample": (lambda s: op.Downsample(s, 2), Diagonal),
    "upsample": (lambda s: op.Downsample((2 * s[0], 3 * s[1]), (2, 3)).H, Scalar),
    "crop": (lambda s: op.Crop(s, (2, 3)), Diagonal),
    "radon": (lambda s: op.Radon(s, [0, 30, 110]), Unknown),
    "coils": (lambda s: op.Coils(crand(3, *s)), Diagonal),
    "coils per sample": (lambda s: op.Coils(crand(BATCH, 1, 3, *s)), Diagonal),
    "callable": (lambda s: op.Linear(lambda x: x.cumsum(-1).sum(1), (2, *s)), Unknown),
    "own": (lambda s: Shifted(rand(BATCH, 1, 1, 1)), Unknown),
    "negated": (lambda s: -op.Gradient(s), Cosine),
    "complex multiple": (lambda s: (1 + 2j) * conv(s), Fourier),
    "multiple of a matrix": (lambda s: op.Matrix(rand(2, s[1])) / 4, Sum),
    "sum of convolutions": (lambda s: conv(s) - 2 * conv(s) + op.Identity(), Fourier),
    "sum of matrices": (lambda s: rand(s[1], s[1]) + op.Identity(), Dense),
    "sum of unlike": (lambda s: conv(s) + op.Diagonal(rand(*s)), Unknown),
    "product of convolutions": (lambda s: conv(s) @ conv(s).H, Fourier),
    "product of matrices": (lambda s: op.Matrix(rand(BATCH, 2, 3)) @ rand(3, s[1]), Dense),
    "weighted rows": (lambda s: op.Diagonal(rand(3)) @ rand(3, s[1]), Dense),
    "both sides": (lambda s: op.LeftProduct(rand(2, s[0])) @ op.RightProduct(rand(s[1], 2)), Unknown),
    "gradient of a blur": (lambda s: op.Gradient(s, periodic=True) @ conv(s), Fourier),
    "weighted gradient": (lambda s: op.Diagonal(rand(BATCH, 1, 2, *s)) @ op.Gradient(s), Unknown),
    "fourier samples": (lambda s: op.Mask(rand(*s) > 0) @ op.FFT(s), Fourier),
    "cosine samples": (lambda s: op.Downsample(s, 2) @ op.DCT(s), Cosine),
    "wavelet synthesis": (lambda s: op.Wavelet(s, "db2").H, Scalar),
    "blur and downsample": (lambda s: op.Downsample(s, (s[0], 2 if s[1] % 2 == 0 else 1)) @ conv(s), RankOne),
    "adjoint of a matrix": (lambda s: op.Matrix(rand(s[1], 2)).H, Dense),
    "divergence": (lambda s: op.Gradient(s).H, Unknown),
    "normal": (lambda s: normal(op.Gradient(s), 9, 1), Cosine),
    "stack of convolutions": (lambda s: op.Stack([conv(s), op.Identity(), 2 * conv(s)]), Fourier),
    "concatenation": (lambda s: op.Concatenate([op.Gradient(s, True), conv(s)], (2, *s)), Fourier),
    "concatenation of unlike": (lambda s: op.Concatenate([op.Gradient(s), rand(2, s[1])], (2, *s)), Sum),
}


class Case:
    def __init__(self, name, shape):
        torch.manual_seed(0)
        build, self.structure = CATALOGUE[name]
        self.A = build(shape)
        real = not self.A.makes_complex and not any(t.is_complex() for t in self.A.buffers())
        self.x = (rand if real else crand)(BATCH, 2, *shape)
        self.matrix = self.matrix_of(self.A)

    def matrix_of(self, function):
        """The map's matrix for each sample, column by column."""
        units = torch.eye(self.x[0].numel(), dtype=self.x.dtype).reshape(-1, *self.x.shape[1:])
        return torch.stack([function(unit.expand_as(self.x)).flatten(1) for unit in units], -1)


build_case = functools.cache(Case)


@pytest.fixture(params=CATALOGUE)
def case(request):
    """Each operator, with one odd and one even side."""
    return build_case(request.param, (3, 4))


@pytest.fixture(params=[(name, side) for name in CATALOGUE for side in ((3, 5), (4, 4))], ids=str)
def sized(request):
    """Each operator, at an odd and at an even size."""
    return build_case(*request.param)
