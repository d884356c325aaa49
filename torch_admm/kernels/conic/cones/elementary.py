"""exp and log of a pack, to a few roundings, for normal numbers. LLVM's own would call the C library for each lane."""

import math

from torch_admm.kernels.jit import compiled
from torch_admm.kernels.lanes import Pack, exponent, power_of_two, rint, splat, where

# log 2 in two parts, of which the first has exact multiples.
_LOG_TWO, _LOG_TWO_REST = 0.6931471803691238, 1.9082149292705877e-10
_EXP = tuple(1 / math.factorial(k) for k in range(14))
_ATANH = tuple(2 / k for k in range(1, 21, 2))


@compiled
def _polynomial(coefficients: tuple[float, ...], x: Pack) -> Pack:
    """Of an even count of coefficients, in two chains that need not wait for each other."""
    even, odd, square = splat(coefficients[-2]), splat(coefficients[-1]), x * x
    for k in range(len(coefficients) - 4, -1, -2):
        even, odd = even * square + coefficients[k], odd * square + coefficients[k + 1]
    return even + odd * x


@compiled
def exp(x: Pack) -> Pack:
    k = rint(x * (1 / _LOG_TWO))
    value = _polynomial(_EXP, x - k * _LOG_TWO - k * _LOG_TWO_REST) * power_of_two(k)
    return where(x < -708, 0.0, where(x > 709, math.inf, value))


@compiled
def log(x: Pack) -> Pack:
    k = exponent(x * math.sqrt(2))
    near_one = x * power_of_two(-k)
    ratio = (near_one - 1) / (near_one + 1)
    value = ratio * _polynomial(_ATANH, ratio * ratio) + k * math.log(2)
    return where(x > 0, where(x < 6e307, value, math.inf), where(x >= 0, -math.inf, math.nan))
