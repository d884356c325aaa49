"""Linear maps. Each declares the structure of its Gram matrix, from which the linear solve is chosen."""

from torch_admm.operators.algebra import Concatenate, Stack
from torch_admm.operators.base import Operator, as_operator
from torch_admm.operators.coils import Coils
from torch_admm.operators.convolution import Convolution, FilterBank
from torch_admm.operators.entrywise import Diagonal, Identity, Mask, Zero
from torch_admm.operators.gradient import Gradient
from torch_admm.operators.linear import Linear
from torch_admm.operators.matrix import LeftProduct, Matrix, RightProduct
from torch_admm.operators.radon import Radon
from torch_admm.operators.resampling import Crop, Downsample
from torch_admm.operators.sparse import SparseMatrix
from torch_admm.operators.transforms import DCT, FFT, Wavelet

__all__ = [
    "DCT",
    "FFT",
    "Coils",
    "Concatenate",
    "Convolution",
    "Crop",
    "Diagonal",
    "Downsample",
    "FilterBank",
    "Gradient",
    "Identity",
    "LeftProduct",
    "Linear",
    "Mask",
    "Matrix",
    "Operator",
    "Radon",
    "RightProduct",
    "SparseMatrix",
    "Stack",
    "Wavelet",
    "Zero",
    "as_operator",
]
