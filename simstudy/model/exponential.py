"""An exponential that vectorizes.

NumPy's does so only on processors with AVX-512, and Numba's never. Elsewhere they take three
times as long as this one, and much of a gradient's time.
"""

from math import factorial, log

import numpy as np

from simstudy.arrays import Floats
from simstudy.model.compiled import kernel

LOG_2 = log(2)
TAYLOR = tuple(1 / factorial(power) for power in range(12, -1, -1))
EXPONENT_BIAS = 2.0**52 + 1023  # added to k, it leaves the exponent bits of 2^k as the lowest


@kernel
def exp(x: Floats) -> Floats:
    """As `np.exp`, to 13 digits."""
    flat = x.ravel()
    result = np.empty(len(flat))
    for i in range(len(flat)):
        result[i] = _exp(flat[i])
    return result.reshape(x.shape)


@kernel
def exp_and_slope(intercept: float, slope: float, x: Floats, shift: float) -> Floats:
    """Two rows: exp(intercept + slope * x), and that times x + shift."""
    rows = np.empty((2, len(x)))
    value, product = rows[0], rows[1]
    for i in range(len(x)):
        value[i] = _exp(intercept + slope * x[i])
        product[i] = value[i] * (x[i] + shift)
    return rows


@kernel
def exp_difference(intercept: float, slope: float, high: Floats, low: Floats) -> Floats:
    """The two rows of `exp_and_slope` (without a shift) at `high`, less those at `low`."""
    rows = np.empty((2, len(high)))
    value, product = rows[0], rows[1]
    for i in range(len(high)):
        upper, lower = _exp(intercept + slope * high[i]), _exp(intercept + slope * low[i])
        empty = high[i] == low[i]  # fused multiplications would leave a rounding error
        value[i] = 0.0 if empty else upper - lower
        product[i] = 0.0 if empty else upper * high[i] - lower * low[i]
    return rows


@kernel
def _exp(x: float) -> float:
    """2^k exp(r) with |r| <= log(2) / 2, to 13 digits; 0 below -700 and infinite above 709."""
    k = np.rint(x * (1 / LOG_2))
    r, series = x - k * LOG_2, 0.0
    for coefficient in TAYLOR:
        series = series * r + coefficient
    power = np.int64(np.float64(k + EXPONENT_BIAS).view(np.int64) << 52).view(np.float64)
    return 0.0 if x < -700 else np.inf if x > 709 else series * power
