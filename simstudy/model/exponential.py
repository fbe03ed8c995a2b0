"""An exponential that vectorizes.

NumPy's does so only on processors with AVX-512, and Numba's never. Elsewhere they take five
times as long as this one, and most of a gradient's time.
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
    """exp(x) = 2^k exp(r) with |r| <= log(2) / 2, to 13 digits; 0 below -700, inf above 709."""
    flat = x.ravel()
    result = np.empty(len(flat))
    for i in range(len(flat)):
        k = np.rint(flat[i] * (1 / LOG_2))
        r, series = flat[i] - k * LOG_2, 0.0
        for coefficient in TAYLOR:
            series = series * r + coefficient
        power = np.int64(np.float64(k + EXPONENT_BIAS).view(np.int64) << 52).view(np.float64)
        result[i] = 0.0 if flat[i] < -700 else np.inf if flat[i] > 709 else series * power
    return result.reshape(x.shape)
