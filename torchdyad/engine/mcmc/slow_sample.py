"""A sample in which the effects have moved slowly, and so have given few independent draws.

A dozen draws of r say little of a matrix with a row for each of fifty terms. What is noise in the mix and in
the missing information is therefore taken out, as it would make Newton's steps overshoot.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from torchdyad.engine.mcmc.chains import autocorrelation_times
from torchdyad.engine.mcmc.sample import Round, Sample, Secant


@dataclass(frozen=True, kw_only=True, eq=False)
class LagBias:
    """What the networks' lag adds to the gradient, as a faster round has shown it.

    Attributes:
        scores: (d,) that bias, which is a ``share`` of what the faster round's gradient had more.
        point, length: The φ of the last slow round that it was compared with, and the iterations of them all.
    """

    scores: np.ndarray
    share: float
    point: np.ndarray
    length: int


class SlowSample(Sample):
    """A ``Sample`` whose gradient is corrected for any ``bias``."""

    def __init__(
        self, rounds: list[Round], secant: Secant | None = None, bias: LagBias | None = None
    ) -> None:
        super().__init__(rounds, secant)
        self._bias = bias
        self._relaxations = sum(each.relaxations for each in rounds)

    @cached_property
    def _own_times(self) -> np.ndarray:
        """(d,) the autocorrelation times of what the chains do not share, which leaves out the effects."""
        own = self._residuals - self._residuals.mean(1, keepdims=True)
        return np.max([autocorrelation_times(kind) for kind in own], 0)

    @property
    def time_of_networks(self) -> float:
        """The longest autocorrelation time of a score, given the effects."""
        return float(self._own_times.max())

    @property
    def draws(self) -> float:
        """The information rests on how the chains differ, as the missing part of it is small and shrunk."""
        return self._draws_at(self._own_times)

    def _best_mix(self) -> np.ndarray:
        """Each term's own guess, changed only in the directions in which the sample clearly does better."""
        curvature, cross, basis = self._regression
        d = len(self.centre)
        root, inverse_root = _roots(self._complete(basis @ cross))
        change = (cross - basis.T @ curvature) @ inverse_root
        left, sizes, right = np.linalg.svd(change, full_matrices=False)
        # The greatest singular value that noise alone would give.
        noise = 2 * np.sqrt(d / (self.length * (self.rounds[0].statistics.shape[1] - 1)))
        return np.eye(d) + basis @ (left * np.where(sizes > noise, sizes, 0)) @ right @ root

    @cached_property
    def _missing(self) -> np.ndarray:
        """Shrunk towards a multiple of the complete information, as by Ledoit and Wolf."""
        root, inverse_root = _roots(self._complete(self.mix))
        shares = inverse_root.T @ super()._missing @ inverse_root
        d = len(shares)
        mean = max(np.trace(shares) / d, 0)
        spread = shares - mean * np.eye(d)
        chains = self.rounds[0].statistics.shape[1]
        # The mean of the chains has their own noise, which is new in each iteration, and that of r.
        noise = d * (d + 1) * ((mean + 1 / chains) ** 2 * 2 / self.length + mean**2 / self._relaxations)
        kept = max(1 - noise / np.square(spread).sum(), 0)
        return root.T @ (mean * np.eye(d) + kept * spread) @ root

    @cached_property
    def gradient(self) -> np.ndarray:
        return super().gradient - (self._bias.scores if self._bias else 0)

    def errors(self, transform: np.ndarray) -> np.ndarray:
        """So short a sample understates how long the effects remember, which their rate tells."""
        of_effects = (transform @ self._missing * transform).sum(1) * 2 / self._relaxations
        variances = np.maximum(super().errors(transform) ** 2, of_effects)
        bias = self._bias
        if bias is None:
            return np.sqrt(variances)
        # The faster round has about as many independent draws as those that it was compared with.
        growth = 2 * bias.share**2 * self.length / bias.length
        if any((each.point == bias.point).all() for each in self.rounds):
            growth += 2 * bias.share
        return np.sqrt(variances * (1 + growth))


def _roots(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """R with RᵀR equal to a positive ``matrix`` whose rows may be in very different units, and R⁻¹."""
    scales = np.sqrt(np.abs(matrix.diagonal())) + 1e-150
    variances, axes = np.linalg.eigh(matrix / np.outer(scales, scales))
    sizes = np.sqrt(np.maximum(variances, 1e-10))
    return (axes * sizes).T * scales, axes / sizes / scales[:, None]
