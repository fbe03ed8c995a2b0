"""Uncorrelated columns within each term, so that a penalty does not depend on how it is coded.

If a term's columns Z have covariance V diag(v) V', the search sees diag(v)^-1/2 V' Z, with
coefficients u = diag(v)^1/2 V' beta. Then |u| is the SD of the term's share of the linear
predictor, whichever level of a factor is the reference and whichever basis a spline has.
"""

from dataclasses import replace

import numpy as np

from simstudy.arrays import Floats
from simstudy.model.regression import Regression

REDUNDANT = 1e-10  # a combination of standardized columns with less variance than this is constant


class Whitening:
    """`block` is the whitened regression, or the same one if it has no term of several columns."""

    def __init__(self, regression: Regression):
        self.block = regression
        self._maps: list[tuple[slice, Floats, Floats]] = []  # a term, beta to u, and u to beta
        if regression.terms.widest == 1:
            return
        # Transitions with the same columns and terms share one whitened copy.
        keys = [
            (id(design), regression.terms.among(beta).edges.tobytes())
            for design, beta in zip(regression.designs, regression.betas, strict=True)
        ]
        copies = {
            key: z.copy() for key, z in dict(zip(keys, regression.designs, strict=True)).items()
        }
        designs = [copies[key] for key in keys]
        weights = np.ones(designs[0].shape[1]) if regression.weights is None else regression.weights
        for term in regression.terms.wide:
            h = next(h for h, beta in enumerate(regression.betas) if term.start < beta.stop)
            first = regression.betas[h].start
            rows = slice(term.start - first, term.stop - first)
            z = regression.designs[h][rows]
            variances, axes = np.linalg.eigh((z * weights) @ z.T / max(weights.sum() - 1, 1))
            axes *= np.outer(z.any(axis=1), variances > REDUNDANT)
            sds = np.sqrt(np.maximum(variances, REDUNDANT))
            designs[h][rows] = (axes / sds).T @ z
            self._maps.append((term, (axes * sds).T, axes / sds))
        self.block = replace(regression, designs=tuple(designs))

    def whitened(self, x: Floats) -> Floats:
        """The parameters of `block` that mean what x means in the original regression."""
        x = x.copy()
        for term, forward, _ in self._maps:
            x[term] = forward @ x[term]
        return x

    def original(self, x: Floats) -> Floats:
        """The reverse of `whitened`."""
        x = x.copy()
        for term, _, back in self._maps:
            x[term] = back @ x[term]
        return x

    def sizes(self, x: Floats) -> Floats:
        """What a penalty sees of each entry of the original x: its term's size."""
        return self.block.terms.sizes(self.whitened(x))
