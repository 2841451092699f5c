"""The search beside thousands of random effects, where a small bias for each is a large one for all.

The safe rate is then too slow to wait for. But the bias of the networks' lag is in proportion to the rate, so
a short round that is faster measures it, and it is taken off. That is Richardson's extrapolation.

A round also tunes the steps and the controls of each unit to where its effect has just been. The scores are
biased until the effects have forgotten that, by some standard errors among tens of thousands of units. So the
tuning ends once the search is near, and only the rounds after that count.
"""

import math
from dataclasses import replace

import numpy as np

from torchdyad.engine.mcmc.likelihood import SimulatedLikelihood
from torchdyad.engine.mcmc.newton import Solution
from torchdyad.engine.mcmc.pace import FASTEST, Pace, safe_rate
from torchdyad.engine.mcmc.progress import FIRST_LENGTH, ROUGH_LAG, Goal
from torchdyad.engine.mcmc.sample import Sample, Secant
from torchdyad.engine.mcmc.search import Search
from torchdyad.engine.mcmc.slow_sample import LagBias, SlowSample

# In standard errors. With so many units, one tuning serves over this distance.
NEAR = 10.0
# The tuning and the bias are found anew once a variance has changed by this share of itself plus a small one.
_MOVED = 0.2
_SMALL_VARIANCE = 0.1
# The rate of the rounds that count, for each standard error of tolerance; and how many times as fast the one
# is that measures their bias.
_RATE_A_TOLERANCE = 0.35
_FASTER = 4
# In times that the effects take to forget themselves: the burn-in after the tuning, that after a change
# of the rate, and the least sample.
_TO_FORGET_TUNING = 6
_TO_SETTLE = 2
_LEAST_RELAXATIONS = 9


class ExtrapolatingSearch(Search):
    """A ``Search`` whose effects move at a fixed rate, and whose scores are corrected for it."""

    def __init__(
        self, likelihood: SimulatedLikelihood, safe: np.ndarray, spreads: np.ndarray, tolerance: float
    ) -> None:
        super().__init__(likelihood, safe, spreads, tolerance)
        rate = max(_RATE_A_TOLERANCE * tolerance, safe_rate(likelihood.n_units))
        self._rate = min(rate, FASTEST / _FASTER)

    def is_precise(self, solution: Solution, goal: Goal) -> bool:
        is_unbiased = not self._needs_bias(solution.sample) and not self._has_moved(solution)
        return (bool(goal.within) or is_unbiased) and super().is_precise(solution, goal)

    def _sample(self, secant: Secant | None = None) -> Sample:
        return SlowSample(self.progress.rounds, secant, self.progress.bias)

    def _eased(self, goal: Goal) -> Goal:
        return replace(super()._eased(goal), is_measured=True)

    def _advance(self, solution: Solution | None, goal: Goal) -> None:
        if solution is None or goal.within:
            super()._advance(solution, goal)
        elif self._is_time_to_settle(solution, goal):
            self._step(solution, goal)
            self._settle(solution)
            self._run_round(goal)
        elif self.progress.is_tuned and self._needs_bias(solution.sample):
            self._measure_bias(solution.sample)
        else:
            super()._advance(solution, goal)

    def _is_time_to_settle(self, solution: Solution, goal: Goal) -> bool:
        """Once the search is near; and again whenever the tuning no longer serves."""
        keeps_up = goal.accepts(solution.sample.rounds[-1])
        if self.progress.is_tuned:
            return self._has_moved(solution) or not keeps_up
        return keeps_up and solution.mean_distance(solution.sample.centre) <= NEAR

    def _has_moved(self, solution: Solution) -> bool:
        """Whether a variance is far from where the tuning ended."""
        assert self.progress.tuned_at is not None
        k = solution.sample.n_terms
        for part in self.likelihood.normal:
            before = part.covariance(self.progress.tuned_at[k:]).diagonal()
            now = part.covariance(solution.sample.centre[k:]).diagonal()
            if (np.abs(now - before) > _MOVED * (before + _SMALL_VARIANCE)).any():
                return True
        return False

    def _settle(self, solution: Solution) -> None:
        """End the tuning, and let the effects forget it. The rounds so far have another bias."""
        progress = self.progress
        forgetting = math.ceil(_TO_FORGET_TUNING / FASTEST)
        if progress.is_tuned:
            super()._set_interval(solution.sample, ROUGH_LAG)
            self.likelihood.run(solution.free, Pace(2 * FIRST_LENGTH, forgetting // 2, FASTEST), 0)
        else:
            progress.secant = None
        self.likelihood.run(solution.free, Pace(forgetting, 0, FASTEST, tunes=False), 0)
        progress.tuned_at = self.likelihood.point
        progress.rounds = []
        progress.accepted = progress.bias = None
        progress.burn_in = math.ceil(_TO_SETTLE / self._rate)

    def _pace(self) -> Pace:
        progress = self.progress
        if not progress.is_tuned:
            return Pace(progress.length, progress.burn_in, FASTEST)
        earlier = sum(each.length for each in progress.rounds)
        return self._slow_pace(max(progress.length, math.ceil(_LEAST_RELAXATIONS / self._rate) - earlier))

    def _slow_pace(self, length: int) -> Pace:
        return Pace(length, max(self.progress.burn_in, math.ceil(1 / self._rate)), self._rate, tunes=False)

    def _needs_bias(self, sample: Sample) -> bool:
        """Whether it is not known, or is so noisy that a longer sample gains little."""
        bias = self.progress.bias
        return bias is None or sample.length > 3 * bias.length

    def _measure_bias(self, sample: Sample) -> None:
        rate = _FASTER * self._rate
        length = max(sample.length // _FASTER, FIRST_LENGTH)
        pace = Pace(length, math.ceil((_TO_SETTLE + 1) / rate), rate, tunes=False)
        self._afford(pace.length)
        free = sample.rounds[-1].free
        assert free is not None
        faster = Sample([self.likelihood.visit(sample.centre, free, sample.mix, pace)], mix=sample.mix)
        share = 1 / (_FASTER - 1)
        scores = share * (faster.gradient - SlowSample(sample.rounds).gradient)
        self.progress.bias = LagBias(
            scores=scores, share=share, point=sample.rounds[-1].point, length=sample.length
        )
        self.progress.accepted = None

    def _is_time_for_secant(self, solution: Solution, goal: Goal) -> bool:
        return self.progress.is_tuned and super()._is_time_for_secant(solution, goal)

    def _pace_of_secant(self, solution: Solution) -> Pace:
        return self._slow_pace(super()._pace_of_secant(solution).length)

    def _set_interval(self, sample: Sample, wanted_lag: float) -> None:
        if not self.progress.is_tuned:
            super()._set_interval(sample, wanted_lag)

    def _shortfall_of_mixing(self, sample: Sample, goal: Goal) -> float:
        assert isinstance(sample, SlowSample)
        for_networks = (20 if goal.is_final else 12) * sample.time_of_networks / sample.length
        if not self.progress.is_tuned:
            return for_networks
        return max(for_networks, _LEAST_RELAXATIONS / (self._rate * sample.length))
