"""Where a criterion is least between the points of a grid.

While the selected terms stay the same, L rises as λ falls. So a criterion is least at a *knot*, the last λ
before the terms change, and a grid steps over it. Between two solutions the objective is nearly quadratic,
and a quadratic's knots cost no pass over the dyads. Branch and bound finds those that matter. Each is then
solved exactly, which splits its interval and sharpens the next guess.
"""

import heapq
import itertools
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from torchdyad.optim import Penalty
from torchdyad.optim.secant import secant_update

RIVALRY = 2.0
"""Models whose scores differ by less than this are as good as tied."""
_DIGITS = 5
# An interval with a greater ratio of λ is halved before a quadratic is trusted in it.
_WIDE = 2.5
# How near its own best score a rival must be known.
_NEAR = 0.05
_MOST_SOLUTIONS = 100


@dataclass(frozen=True)
class Solution:
    """θ and the gradient of −L, over the free terms."""

    lam: float
    theta: np.ndarray
    loglik: float
    gradient: np.ndarray
    kkt: float = math.inf

    @cached_property
    def signs(self) -> bytes:
        return np.sign(self.theta).astype(np.int8).tobytes()


class _Interval:
    """The quadratic that has the gradients of two neighbouring solutions.

    Attributes:
        pieces: A heap of the parts in which its terms change, by the bound on their scores.
        knots: Those that have been located.
    """

    def __init__(self, high: Solution, low: Solution, metric: np.ndarray, penalty: Penalty) -> None:
        self.high = high
        self.low = low
        self.penalty = penalty
        self.metric = metric.copy()
        move = low.theta - high.theta
        secant_update(self.metric, move, low.gradient - high.gradient)
        self.pull = self.metric @ move
        self.length = move @ self.pull
        self.pieces: list[tuple[float, float, Solution, Solution]] = []
        self.knots: list[Solution] = []
        self.miss = low.loglik - high.loglik + high.gradient @ move + self.length / 2

    def at(self, lam: float) -> Solution:
        high = self.high
        theta = self.penalty.minimize(self.metric, high.gradient, high.theta, lam)
        move = theta - high.theta
        change = self.metric @ move
        along = np.clip(move @ self.pull / self.length, 0, 1) if self.length > 0 else 0
        loglik = high.loglik - move @ (high.gradient + change / 2) + along * self.miss
        return Solution(lam, theta, loglik, high.gradient + change)


class Knots:
    """Says at which λ to solve next.

    Args:
        metric: The information near the best of ``solutions``.
        score: From L and the non-zero terms to the criterion. It must fall with L, and rise with each term.
        tol: The KKT residual that the best solution must reach.
    """

    def __init__(
        self,
        solutions: Iterable[Solution],
        metric: np.ndarray,
        penalty: Penalty,
        score: Callable[[float, np.ndarray], float],
        tol: float,
    ) -> None:
        self.solutions = {solution.lam: solution for solution in solutions}
        self.metric = metric
        self.penalty = penalty
        self.score = score
        self.tol = tol
        self.tried: set[float] = set()
        self._intervals: dict[tuple[float, float], _Interval] = {}

    def add(self, solution: Solution) -> None:
        self.solutions[solution.lam] = solution
        self._intervals = {
            ends: each for ends, each in self._intervals.items() if not ends[0] >= solution.lam >= ends[1]
        }

    def propose(self) -> float | None:
        """The next λ, or None if no other could change the choice or its rivals."""
        best = min(self.solutions.values(), key=self._scored)
        lam = self._search(self._scored(best)) if len(self.tried) < _MOST_SOLUTIONS else None
        if lam is None and best.kkt > self.tol and best.lam not in self.tried:
            lam = best.lam
        if lam is not None:
            self.tried.add(lam)
        return lam

    def _scored(self, solution: Solution) -> float:
        return self.score(solution.loglik, solution.theta != 0)

    def _bound(self, high: Solution, low: Solution) -> float:
        """No score between the two is less, unless a term leaves and comes back."""
        return self.score(low.loglik, high.theta * low.theta > 0)

    def _search(self, best: float) -> float | None:
        ordered = sorted(self.solutions.values(), key=lambda solution: -solution.lam)
        knots = []
        for bound, k in sorted((self._bound(*pair), k) for k, pair in enumerate(itertools.pairwise(ordered))):
            high, low = ordered[k : k + 2]
            if bound > best + RIVALRY:
                break
            middle = _between(high.lam, low.lam)
            if high.lam > _WIDE * low.lam and _differ(high, low) and middle not in self.tried:
                return middle
            knots += self._knots(high, low, best)
        knots = sorted(
            (knot for knot in knots if knot.lam not in {*self.tried, *self.solutions}), key=self._scored
        )
        # First each set of terms once. Only the winner needs its last digits.
        wanted = [knot for knot in knots if not self._is_known(knot)]
        wanted += [knot for knot in knots if self._scored(knot) <= best + _NEAR]
        return wanted[0].lam if wanted else None

    def _knots(self, high: Solution, low: Solution, best: float) -> list[Solution]:
        """The knots between two neighbours that may be the best, or rival it."""
        ends = high.lam, low.lam
        if (interval := self._intervals.get(ends)) is None:
            interval = self._intervals[ends] = _Interval(high, low, self.metric, self.penalty)
            self._push(interval, *map(interval.at, ends))
        # The quadratic errs by a small part of what the score gains in the interval.
        gain = self.score(high.loglik, low.theta != 0) - self._scored(low)
        limit = best + max(RIVALRY + 0.02 * gain, 0.25 * gain)
        while interval.pieces and interval.pieces[0][0] <= limit:
            _, _, upper, lower = heapq.heappop(interval.pieces)
            if lower.lam < (lam := _between(upper.lam, lower.lam)) < upper.lam:
                middle = interval.at(lam)
                self._push(interval, upper, middle)
                self._push(interval, middle, lower)
            else:
                interval.knots.append(upper)
                limit = min(limit, self._scored(upper) + RIVALRY + 0.25 * gain)
        return [knot for knot in interval.knots if self._scored(knot) <= limit]

    def _push(self, interval: _Interval, upper: Solution, lower: Solution) -> None:
        if _differ(upper, lower):
            heapq.heappush(interval.pieces, (self._bound(upper, lower), upper.lam, upper, lower))

    def _is_known(self, knot: Solution) -> bool:
        score = self._scored(knot) + _NEAR
        return any(
            self._scored(each) <= score and not _differ(each, knot) for each in self.solutions.values()
        )


def _differ(one: Solution, other: Solution) -> bool:
    return one.signs != other.signs


def _between(high: float, low: float) -> float:
    """A round λ, so that every grid leads to the same one."""
    return float(f"{math.sqrt(high * low):.{_DIGITS}g}")
