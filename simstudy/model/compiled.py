"""What makes the numerical core quick: compiled loops, a fast exponential, and threads.

A *kernel* is a function that Numba compiles. Its cache does not notice edits to a callee in
another file, so a kernel calls only kernels of its own file.

A *design* is a table of standardized covariates (covariates, rows). Passes over a large one are
shared among threads. The work is cut into the same parts however many threads there are, and the
parts are added in order, so a result does not depend on their number. A study's fits start none.
"""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from functools import cache, cached_property, partial, reduce, update_wrapper
from math import factorial, log
from operator import attrgetter
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from simstudy.arrays import Bools, Floats, Ints

# glibc hands freed memory back to the system beyond twice the largest block freed so far. A fit's
# temporary arrays would then be paged in anew at every step, so free one larger block now.
np.empty(16_000_000, np.uint8)


class _Kernel:
    """Stands for a compiled function, so that a command which calls none never imports Numba."""

    def __init__(self, function: Callable[..., Any]):
        update_wrapper(self, function)
        self._function = function

    @cached_property
    def _compiled(self) -> Any:
        from simstudy.model.compiling import jitted

        return jitted(self._function)

    @property
    def _numba_type_(self) -> Any:
        """What Numba takes this for, where another kernel calls it."""
        return self._compiled._numba_type_

    __call__: Any = property(attrgetter("_compiled"))  # so that a call passes through no Python


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Mark a function to be compiled when it is first called."""
    return _Kernel(function)


_libraries = cache(ThreadpoolController)  # to find them takes as long as a small refit


def one_thread() -> AbstractContextManager:
    """Keep NumPy and SciPy to one thread, so that a result does not depend on the cores.

    A user's method may load other libraries later, and needs `threadpool_limits` instead.
    """
    return _libraries().limit(limits=1)


LOG_2 = log(2)
TAYLOR = tuple(1 / factorial(power) for power in range(12, -1, -1))
EXPONENT_BIAS = 2.0**52 + 1023  # added to k, it leaves the exponent bits of 2^k as the lowest


@kernel
def exp(x: Floats) -> Floats:
    """As `np.exp`, to 13 digits, but vectorized on any processor.

    NumPy's is so only with AVX-512, and Numba's never. Elsewhere they take three times as long as
    this one, and much of a gradient's time.
    """
    flat = x.ravel()
    result = np.empty(len(flat))
    for i in range(len(flat)):
        result[i] = _exp(flat[i])
    return result.reshape(x.shape)


@kernel
def exp_and_slope(intercept: float, slope: float, x: Floats, shift: float) -> Floats:
    """exp(intercept + slope * x), and that times x + shift, as the rows of a (2, m) array."""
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


LARGE = 1_000_000  # values of a design; smaller ones stay in the processor's cache
PARTS = 16  # into which a pass over a large design is cut
TILE = 8192  # subjects whose slopes stay in the cache while covariates stream past

Result = TypeVar("Result")
_POOL: ContextVar[ThreadPoolExecutor | None] = ContextVar("pool", default=None)


def usable_cores() -> int:
    """Not every SLURM confines a job to its cores, so its variables are read too."""
    from joblib import cpu_count  # slow to import, and a prediction does not need it

    granted = os.environ.get("SLURM_CPUS_PER_TASK") or os.environ.get("SLURM_CPUS_ON_NODE") or ""
    return max(min(cpu_count(), int(granted)), 1) if granted.isdecimal() else cpu_count()


@contextmanager
def threads(count: int) -> Iterator[None]:
    """Within this context, passes over large designs use `count` threads, and BLAS no more."""
    # OpenMP keeps a limit for each thread. The pool starts none until it has work.
    with one_thread(), ThreadPoolExecutor(min(count, PARTS), initializer=one_thread) as pool:
        token = _POOL.set(pool if count > 1 else None)
        try:
            yield
        finally:
            _POOL.reset(token)


def each(work: Callable[..., Result], *arguments: Iterable) -> Iterator[Result]:
    """As `map`, on the threads if there are any."""
    if (pool := _POOL.get()) is None:
        return map(work, *arguments)
    errors = np.geterr()

    def as_the_caller(*values: object) -> Result:
        with np.errstate(**errors):
            return work(*values)

    return pool.map(as_the_caller, *arguments)


def summed(work: Callable[[int, int], Floats], length: int, values: int) -> Floats:
    """The sum of `work(first, stop)` over runs of rows that cover `length` of them.

    `values` is how many numbers the work reads. Unless they are `LARGE`, there is a single run.
    """
    if values < LARGE:
        return work(0, length)
    parts = min(PARTS, length)
    edges = [part * length // parts for part in range(parts + 1)]
    return reduce(np.add, each(work, edges[:-1], edges[1:]))


def scores(designs: Sequence[Floats], slopes: Floats) -> list[Floats]:
    """Each transition's gradient in its coefficients, from the `slopes` in eta (transitions, rows).

    That is design @ slopes. Transitions that share a large design read it only once.
    """
    if len(designs) == 3 and designs[0] is designs[1] is designs[2] and designs[0].size >= LARGE:
        z = designs[0]
        return list(summed(partial(_three_products, z, slopes), z.shape[1], z.size))
    pairs = zip(designs, slopes, strict=True)
    return [z.dot(d_eta) if z.size < LARGE else _product(z, d_eta) for z, d_eta in pairs]


def some_scores(design: Floats, slopes: Floats, among: Bools) -> Floats:
    """design @ slopes for the covariates marked in `among`, and 0 for the others."""
    covariates, rows = np.flatnonzero(among), len(slopes)
    return summed(partial(_some_products, design, covariates, slopes), rows, len(covariates) * rows)


@kernel
def _some_products(z: Floats, covariates: Ints, slopes: Floats, first: int, stop: int) -> Floats:
    sums = np.zeros(len(z))
    for j in covariates:
        sums[j] = z[j, first:stop] @ slopes[first:stop]
    return sums


def _product(z: Floats, slopes: Floats) -> Floats:
    return summed(lambda first, stop: z[:, first:stop] @ slopes[first:stop], len(slopes), z.size)


@kernel
def _three_products(z: Floats, slopes: Floats, first: int, stop: int) -> Floats:
    """slopes @ z.T over these rows, two covariates at a time. BLAS takes twice as long."""
    sums = np.zeros((3, len(z) + 1))
    for row in range(first, stop, TILE):
        tile = slice(row, min(row + TILE, stop))
        a, b, c = slopes[0, tile], slopes[1, tile], slopes[2, tile]
        for j in range(0, len(z), 2):
            u, v = z[j, tile], z[min(j + 1, len(z) - 1), tile]
            ua = ub = uc = va = vb = vc = 0.0
            for i in range(len(u)):
                ua, ub, uc = ua + u[i] * a[i], ub + u[i] * b[i], uc + u[i] * c[i]
                va, vb, vc = va + v[i] * a[i], vb + v[i] * b[i], vc + v[i] * c[i]
            for h, (with_u, with_v) in enumerate(((ua, va), (ub, vb), (uc, vc))):
                sums[h, j] += with_u
                sums[h, j + 1] += with_v
    return sums[:, :-1]
