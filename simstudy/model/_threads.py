"""Sharing the passes over a large cohort's covariates among threads.

The work is cut into the same parts however many threads there are, and the parts are added in
order. So a result does not depend on the number of threads. A study's fits never start any.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import reduce
from typing import TypeVar

import numpy as np

from simstudy.arrays import Bools, Floats, Ints
from simstudy.model.compiled import kernel

LARGE = 1_000_000  # values of a design; smaller ones stay in the processor's cache
PARTS = 16
TILE = 8192  # subjects whose slopes stay in the cache while covariates stream past

Result = TypeVar("Result")
_POOL: ContextVar[ThreadPoolExecutor | None] = ContextVar("pool", default=None)


@contextmanager
def threads(count: int) -> Iterator[None]:
    """Within this, large passes use so many threads."""
    with ThreadPoolExecutor(min(count, PARTS)) as pool:  # which starts none until it has work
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

    def as_the_caller(*own: object) -> Result:
        with np.errstate(**errors):
            return work(*own)

    return pool.map(as_the_caller, *arguments)


def summed(work: Callable[[slice], Floats], length: int, values: int) -> Floats:
    """The sum of `work` on successive slices of `length`; on just one if it has few `values`."""
    if values < LARGE:
        return work(slice(0, length))
    edges = np.linspace(0, length, min(PARTS, length) + 1).astype(int)
    return reduce(np.add, each(work, map(slice, edges[:-1], edges[1:])))


def scores(designs: Sequence[Floats], slopes: Floats) -> list[Floats]:
    """design @ slopes for each transition. Those that share a large design read it only once."""
    if len(designs) == 3 and designs[0] is designs[1] is designs[2] and designs[0].size >= LARGE:
        z = designs[0]
        return list(summed(lambda rows: _three_products(z, slopes, rows), z.shape[1], z.size))
    pairs = zip(designs, slopes, strict=True)
    return [z.dot(own) if z.size < LARGE else _product(z, own) for z, own in pairs]


def some_scores(design: Floats, slopes: Floats, among: Bools) -> Floats:
    """design @ slopes for the covariates marked in `among`, and 0 for the others."""
    covariates, values = np.flatnonzero(among), among.sum() * len(slopes)
    return summed(
        lambda rows: _some_products(design, covariates, slopes, rows), len(slopes), values
    )


@kernel
def _some_products(z: Floats, covariates: Ints, slopes: Floats, rows: slice) -> Floats:
    sums = np.zeros(len(z))
    for j in covariates:
        sums[j] = z[j, rows] @ slopes[rows]
    return sums


def _product(z: Floats, slopes: Floats) -> Floats:
    return summed(lambda rows: z[:, rows] @ slopes[rows], len(slopes), z.size)


@kernel
def _three_products(z: Floats, slopes: Floats, rows: slice) -> Floats:
    """slopes @ z.T over these rows, two covariates at a time. BLAS takes twice as long."""
    sums = np.zeros((3, len(z) + 1))
    for first in range(rows.start, rows.stop, TILE):
        tile = slice(first, min(first + TILE, rows.stop))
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
