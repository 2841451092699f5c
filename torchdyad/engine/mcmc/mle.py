"""The MLE by MCMC: damped Newton steps on E s(X) = s(x), until the Monte Carlo error is small."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchdyad.engine.mcmc.chains import CHAINS, Exploded
from torchdyad.engine.mcmc.likelihood import SimulatedLikelihood
from torchdyad.engine.mcmc.sample import Sample, Solution

_MOST_ROUNDS, _MOST_EXPLOSIONS = 60, 6
# At the default tolerance, all chains together make at most this many steps, or that many for each tie.
_STEPS, _STEPS_A_TIE = 1e8, 3e4
_FIRST_LENGTH, _DECAY_STEP = 24, 0.25
_AT_ZERO = (
    "the likelihood is highest at a decay of 0, which is its bound",
    "Give the decay 0, with fixed=TRUE.",
)
REMEDY = "Use gwesp in place of triangle, gwdegree in place of kstar, or a smaller decay."


class NotConverged(Exception):
    """Says why, in a clause, and has a sentence with the ``remedy``."""

    def __init__(self, why: str, remedy: str = "") -> None:
        super().__init__(why if remedy else f"the model is degenerate, or nearly so: {why}")
        self.remedy = remedy or REMEDY


@dataclass
class Rounds:
    """Where the search stands between two samples. It is plain data, for a checkpoint.

    Attributes:
        theta: Where to sample next. Here an estimated decay is itself an entry.
        last, gradient: The last θ that was accepted, and the gradient of L there in the free terms.
        radius: The longest step, in standard errors.
        length, burn_in: Of each chain's next sample.
    """

    theta: list[float]
    radius: float
    last: list[float] | None = None
    gradient: list[float] | None = None
    length: int = _FIRST_LENGTH
    burn_in: int = _FIRST_LENGTH // 2
    count: int = 0
    explosions: int = 0


@dataclass(frozen=True)
class Estimate:
    """The MLE (p,), its (k, k) covariance and (k,) Monte Carlo errors, and the sample that gave them."""

    theta: np.ndarray
    covariance: np.ndarray
    errors: np.ndarray
    sample: Sample


class Maximization:
    """One search.

    Args:
        free: (p,) the terms to estimate.
        guess: (k, k) the pseudo-likelihood's information in them.
        safe: (p,) a θ under which dyads are independent, to fall back on.
        tolerance: The Monte Carlo error to reach, in standard errors.
    """

    def __init__(
        self,
        likelihood: SimulatedLikelihood,
        free: np.ndarray,
        guess: np.ndarray,
        safe: np.ndarray,
        tolerance: float,
    ) -> None:
        self.likelihood, self.free, self.guess, self.safe = likelihood, free, guess, safe
        self.tolerance, self.decays = tolerance, list(likelihood.sampler.terms.decays)
        self.budget = max(_STEPS, _STEPS_A_TIE * likelihood.size) * max(1, (0.05 / tolerance) ** 2)
        self.widest = max(1.0, 0.4 * math.sqrt(likelihood.size))

    def run(self, rounds: Rounds, save: Callable[[Rounds], Any]) -> Estimate:
        while rounds.count < _MOST_ROUNDS:
            rounds.count += 1
            try:
                if found := self._round(rounds):
                    return found
            except Exploded:
                self._retreat(rounds)
            save(rounds)
        raise NotConverged("its simulated networks never settled around the observed one")

    def natural(self, theta: np.ndarray) -> np.ndarray:
        """Set the decays, and return θ with zeros in their place."""
        sampler = self.likelihood.sampler
        if self.decays:
            sampler.use(sampler.terms.with_decays(theta[self.decays].tolist()))
        return np.where(np.isin(np.arange(len(theta)), self.decays), 0, theta)

    def _scale(self, theta: np.ndarray) -> np.ndarray:
        """(k,) how far the coefficient of each statistic moves with its entry of θ."""
        scale = np.ones(len(theta))
        scale[self.decays] = theta[np.array(self.decays, int) - 1]
        return scale[self.free]

    def _draw(self, length: int, burn_in: int = 0) -> Sample:
        likelihood = self.likelihood
        if likelihood.steps + CHAINS * length * likelihood.interval > self.budget:
            raise NotConverged("its chains move too slowly between very different networks")
        parts = likelihood.draw(length, burn_in)
        if np.abs(parts[0][..., self._held]).max(initial=0) > 1e-6:
            raise NotConverged("a term has no finite estimate to start from", "Leave that term out.")
        return Sample([part[..., self.free] for part in parts], self.guess)

    @property
    def _held(self) -> np.ndarray:
        """The terms that are infinite, which must be as observed in every draw."""
        held = ~self.free & ~self.likelihood.sampler.terms.offsets
        held[self.decays] = False
        return held

    def _round(self, rounds: Rounds) -> Estimate | None:
        theta, likelihood = np.array(rounds.theta), self.likelihood
        likelihood.move_to(self.natural(theta))
        sample = self._draw(rounds.length, rounds.burn_in)
        while sample.distance[0] < 1 and (solution := sample.solution()):
            needed = max((solution.precision / self.tolerance) ** 2, 20 * sample.time / sample.length)
            if needed <= 1:
                return self._estimate(theta, sample, solution)
            # Weights cost a sample the factor exp(distance). A new one would be as far off as this is noisy.
            if needed * (1 - math.exp(sample.distance[1] - sample.distance[0])) > 1.5:
                break
            sample += self._draw(math.ceil(sample.length * np.clip(1.05 * needed - 1, 0.15, 2)))
        self._step(rounds, theta, sample)
        return None

    def _step(self, rounds: Rounds, theta: np.ndarray, sample: Sample) -> None:
        (distance, noise), gradient, scale = sample.distance, sample.gradient, self._scale(theta)
        if distance < 4 * noise + 1:
            rounds.length = 2 * sample.length
            rounds.burn_in = math.ceil(min(sample.time, sample.length / 2))
            while rounds.length > 256 and rounds.burn_in > 4:
                rounds.length, rounds.burn_in = rounds.length // 2, -(-rounds.burn_in // 2)
                self.likelihood.interval *= 2
        elif rounds.last is not None:
            move = (theta - rounds.last)[self.free]
            before, after = move @ rounds.gradient, move @ (gradient * scale)
            if before + after < 0 < before:
                # L has fallen, to judge by its slopes at both ends.
                share = max(before / (before - after), 0.2)
                rounds.theta, rounds.radius = (
                    (rounds.last + share * (theta - rounds.last)).tolist(),
                    rounds.radius * share,
                )
                return
        step = np.linalg.solve(sample.information, gradient)
        length = math.sqrt(max(step @ gradient, step @ self.guess @ step))
        rounds.last, rounds.gradient = rounds.theta, (gradient * scale).tolist()
        rounds.theta = self._moved(theta, step / max(1, length / rounds.radius)).tolist()
        rounds.radius = min(1.5 * rounds.radius, self.widest)

    def _moved(self, theta: np.ndarray, step: np.ndarray) -> np.ndarray:
        move = np.zeros(len(theta))
        move[self.free] = step / np.where(scale := self._scale(theta), scale, np.inf)
        found = theta + move / max(1, np.abs(move[self.decays]).max(initial=0) / _DECAY_STEP)
        if (found[self.decays] < -_DECAY_STEP / 2).any() and not theta[self.decays].all():
            raise NotConverged(*_AT_ZERO)
        found[self.decays] = np.maximum(found[self.decays], 0)
        return found

    def _retreat(self, rounds: Rounds) -> None:
        rounds.explosions += 1
        if rounds.explosions > _MOST_EXPLOSIONS:
            raise NotConverged("its simulated networks fill up with far more ties than were observed")
        last = self.safe if rounds.last is None else np.array(rounds.last)
        rounds.theta, rounds.radius = ((last + rounds.theta) / 2).tolist(), rounds.radius / 2

    def _estimate(self, theta: np.ndarray, sample: Sample, solution: Solution) -> Estimate:
        scale, found = self._scale(theta), theta.copy()
        found[self.free] += solution.step / scale
        if (found[self.decays] < 0).any():
            raise NotConverged(*_AT_ZERO)
        return Estimate(
            found, solution.covariance / np.outer(scale, scale), solution.errors / np.abs(scale), sample
        )
