"""What a sample of networks at one θ tells of the MLE."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, special

from torchdyad.engine.mcmc.chains import autocorrelation_times


@dataclass(frozen=True)
class Solution:
    """The step to the MLE, the inverse information there, and each term's Monte Carlo error."""

    step: np.ndarray
    covariance: np.ndarray
    errors: np.ndarray

    @property
    def precision(self) -> float:
        """The largest Monte Carlo error, in standard errors."""
        return float((self.errors / np.sqrt(self.covariance.diagonal())).max(initial=0))


@dataclass(frozen=True)
class Sample:
    """The statistics of the free terms, less the observed ones.

    Attributes:
        parts: (chains, samples, k), of the model; and where dyads are unobserved, of the model given the
            rest.
        guess: (k, k) a rough information, which steadies that of a short sample.
    """

    parts: list[np.ndarray]
    guess: np.ndarray

    def __add__(self, other: "Sample") -> "Sample":
        return Sample(
            [np.concatenate(both, 1) for both in zip(self.parts, other.parts, strict=True)], self.guess
        )

    @property
    def length(self) -> int:
        return self.parts[0].shape[1]

    @cached_property
    def gradient(self) -> np.ndarray:
        """That of L."""
        return sum(sign * part.mean((0, 1)) for sign, part in zip((-1, 1), self.parts, strict=False))  # type: ignore[return-value]

    @cached_property
    def time(self) -> float:
        """The longest autocorrelation time, in samples."""
        return max(float(autocorrelation_times(part).max(initial=1)) for part in self.parts)

    @cached_property
    def information(self) -> np.ndarray:
        ratios, axes = linalg.eigh(self._moments(0 * self.gradient)[1], self.guess)
        share = len(ratios) / (len(ratios) + 4 * len(self.parts[0]) * self.length / self.time)
        ratios = np.maximum((1 - share) * ratios + share * np.minimum(np.median(ratios), 1), 0.02)
        return (self.guess @ axes * ratios) @ (self.guess @ axes).T

    @cached_property
    def distance(self) -> tuple[float, float]:
        """The square of that to the MLE, in standard errors; and what noise alone would give."""
        whiten = np.linalg.inv(np.linalg.cholesky(self.information))
        noise = sum(_variance_of_mean(part @ whiten.T).sum() for part in self.parts)
        return float(np.square(whiten @ self.gradient).sum()), float(noise)

    def _moments(self, step: np.ndarray) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
        """At θ + step, by importance sampling: L's gradient, the information, and each draw's influence."""
        gradient, information, influences = 0 * step, 0 * self.guess, []
        for sign, part in zip((1, -1), self.parts, strict=False):
            flat = part.reshape(-1, len(step))
            weights = special.softmax(flat @ step)
            centred = flat - (mean := weights @ flat)
            gradient, information = (
                gradient - sign * mean,
                information + sign * (centred.T * weights) @ centred,
            )
            influences.append((centred * weights[:, None] * len(flat)).reshape(part.shape))
        return gradient, information, influences

    def solution(self) -> Solution | None:
        """Geyer and Thompson's estimate. None if the sample does not surround the observed statistics."""
        step, unit = np.zeros(len(self.guess)), np.outer(*[self.guess.diagonal() ** -0.5] * 2)
        for _ in range(20):
            gradient, information, influences = self._moments(step)
            if not np.linalg.eigvalsh(information * unit)[0] > 1e-12:
                return None
            covariance = np.linalg.inv(information * unit) * unit
            step = step + (move := covariance @ gradient)
            if move @ gradient < 1e-8:
                variances = sum(_variance_of_mean(each @ covariance) for each in influences)
                return Solution(step, covariance, np.sqrt(variances))
        return None


def _variance_of_mean(values: np.ndarray) -> np.ndarray:
    return values.var((0, 1)) * autocorrelation_times(values) / (values.shape[0] * values.shape[1])
