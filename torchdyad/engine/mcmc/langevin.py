"""Langevin steps of the effects r along their posterior, which need no normalising constant.

The gradient of the log posterior is g = Jᵀ(d(x) − E d(y)) − Λr, with d the degrees of the observed network x
and of a network y from the model. Chains of y stand in for that mean. The curvature is Λ + JᵀHJ, with H the
covariance of the degrees, and a rough H scales each step so that all directions move at one rate.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from torchdyad.engine.mcmc.chains import CHAINS
from torchdyad.engine.mcmc.stack import Part, Stack, block_diagonal

_LONGEST_STEP = 3.0
_LEAST_SPREAD = 0.01


@dataclass(frozen=True, eq=False)
class DegreeSpread:
    """A rough H: how the degrees vary among networks that have the same effects.

    Closure makes all degrees of a block rise and fall together, so that direction has a variance of its own.

    Attributes:
        own: (persons, sides, sides) the covariance of each person's degrees.
        totals: (blocks,) the variance of the sum of all degrees in each block.
    """

    own: np.ndarray
    totals: np.ndarray

    def blended(self, other: "DegreeSpread", share: float) -> "DegreeSpread":
        """A ``share`` of the way to the other."""
        own = self.own + share * (other.own - self.own)
        return DegreeSpread(own, self.totals + share * (other.totals - self.totals))

    def root(self, blocks: np.ndarray) -> sparse.csr_array:
        """R with H = R Rᵀ, given each person's block. Its last columns are those of the blocks."""
        variances, axes = np.linalg.eigh(self.own)
        roots = axes * np.sqrt(np.maximum(variances, _LEAST_SPREAD))[:, None]
        with_total = (roots @ roots.transpose(0, 2, 1)).sum(2)
        if_independent = np.bincount(blocks, with_total.sum(1))
        scales = np.sqrt(np.maximum(self.totals - if_independent, 0)) / if_independent
        places = np.arange(with_total.size), np.repeat(blocks, with_total.shape[1])
        shared = sparse.csr_array(((with_total * scales[blocks, None]).ravel(), places))
        return sparse.csr_array(sparse.hstack([block_diagonal(roots), shared]))


class Langevin:
    """The steps of r at one σ.

    Args:
        degree_root: ``DegreeSpread.root``.
        rate: The share of the way to the posterior's mean that a step goes.

    Attributes:
        precision: Λ.
    """

    def __init__(self, stack: Stack, sigma: np.ndarray, degree_root: sparse.csr_array, rate: float) -> None:
        self._rate = rate
        self.precision = stack.precision(sigma)
        self._degree_root = degree_root
        self._root = sparse.csr_array(stack.matrix.T @ degree_root)
        self._transposed_root = sparse.csr_array(self._root.T)
        # Flat effects alone are to be maximised over, not sampled.
        self._noise = None
        if stack.normal:
            variance = rate * (2 - rate)
            # The chains' degrees bring some of the noise themselves.
            of_data = np.sqrt(variance - rate**2 / CHAINS) * self._root
            self._noise = sparse.hstack([np.sqrt(variance) * stack.precision(sigma, 0.5), of_data]).tocsr()

        # The blocks' columns would fill the curvature, so they border it instead.
        own = self._root[:, : degree_root.shape[0]]
        shared = self._root[:, degree_root.shape[0] :]
        curvature = self.precision + own @ own.T + 1e-6 * sparse.identity(own.shape[0])
        bordered = sparse.csc_array(
            sparse.bmat([[curvature, shared], [shared.T, -sparse.identity(shared.shape[1])]])
        )
        n_values = own.shape[0]
        self._order = np.argsort(np.diff(bordered.indptr)[:n_values], kind="stable")
        order = np.r_[self._order, np.arange(n_values, bordered.shape[0])]
        self._factors = linalg.splu(bordered[order][:, order].tocsc(), "NATURAL", diag_pivot_thresh=0)

    def solve(self, gradients: np.ndarray) -> np.ndarray:
        """The inverse of the rough curvature, times one vector or several columns."""
        padded = np.zeros((self._factors.shape[0], *gradients.shape[1:]))
        padded[: len(gradients)] = gradients[self._order]
        solution = np.empty_like(gradients)
        solution[self._order] = self._factors.solve(padded)[: len(gradients)]
        return solution

    def step(self, gradient: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The next change of r. For a normal posterior with just this curvature, the step is exact."""
        push = self._rate * gradient
        if self._noise is not None:
            push += self._noise @ rng.standard_normal(self._noise.shape[1])
        return np.clip(self.solve(push), -_LONGEST_STEP, _LONGEST_STEP)

    def information_times(self, columns: np.ndarray) -> np.ndarray:
        """JᵀHJ times (len(r), k) columns."""
        return self._root @ (self._transposed_root @ columns)

    def with_degrees(self, weights: np.ndarray) -> np.ndarray:
        """H times (persons × sides, k) weights: the covariances of the degrees with their weighted sums."""
        return self._degree_root @ (self._degree_root.T @ weights)

    def unit_information(self, part: Part) -> np.ndarray:
        """(units, width, width): each unit's own block of JᵀHJ."""
        width = part.effect.width
        rows = [self._root[part.values][k::width] for k in range(width)]
        products = [[np.asarray(one.multiply(other).sum(1)).ravel() for other in rows] for one in rows]
        return np.array(products).transpose(2, 0, 1)
