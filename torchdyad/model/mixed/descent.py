"""Finding the best effects at one θ: a forecast from earlier θ, then preconditioned L-BFGS."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

_MOST_STEPS = 200


@dataclass(frozen=True)
class Point:
    """The objective at (θ, z).

    Attributes:
        gradients: (batches, p), in θ.
        slopes: (batches, P·s), in z.
        inverses: (P, s, s), of the diagonal blocks of the Hessian in z.
        expected: (P, s), the expected degrees.
        residuals: (P, s), the degrees less what the objective expects of them. At the best z, Σ⁻¹ r_i.
        blocks, variances: (P, s, s), the H_i and V_i = (H_i + Σ⁻¹)⁻¹.
    """

    theta: np.ndarray
    z: np.ndarray
    value: float
    gradients: np.ndarray
    slopes: np.ndarray
    inverses: np.ndarray
    expected: np.ndarray
    residuals: np.ndarray
    blocks: np.ndarray
    variances: np.ndarray

    @property
    def slope(self) -> np.ndarray:
        return self.slopes.sum(0)


class Descent:
    """L-BFGS whose memory lasts from one θ to the next, as the directions that it must learn stay the same.

    Args:
        precondition: From a slope and ``Point.inverses`` to a Newton step.
        damp: Shortens the entries of a step that are too long to trust.
        resolution: The relative rounding error of the objective.
    """

    def __init__(
        self,
        precondition: Callable[[np.ndarray, np.ndarray], np.ndarray],
        damp: Callable[[np.ndarray], np.ndarray],
        resolution: float,
    ) -> None:
        self.precondition, self.damp, self.resolution = precondition, damp, resolution
        self.pairs: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=10)

    def run(
        self, evaluate: Callable[[np.ndarray], Point], z: np.ndarray, accuracy: float
    ) -> tuple[Point, np.ndarray, float]:
        """The last point, the step that would come next, and its length in standard errors."""
        point = evaluate(z)
        step, slack = self._step(point)
        for _ in range(_MOST_STEPS):
            if (
                not accuracy < slack < math.inf
                or (found := self._search(evaluate, point, step, slack)) is None
            ):
                break
            move, change = found.z - point.z, found.slope - point.slope
            # Over a long step the curvature changes, and its mean would mislead the next ones.
            if move @ change > 0 and np.abs(self.damp(move) - move).max() < 0.1 * np.abs(move).max():
                self.pairs.append((move, change))
            else:
                self.pairs.clear()
            point, (step, slack) = found, self._step(found)
        return point, step, slack

    def _step(self, point: Point) -> tuple[np.ndarray, float]:
        slope, shares = point.slope, []
        for move, change in reversed(self.pairs):
            shares.append(move @ slope / (move @ change))
            slope = slope - shares[-1] * change
        step = self.precondition(slope, point.inverses)
        for (move, change), share in zip(self.pairs, reversed(shares), strict=True):
            step = step + (share - change @ step / (move @ change)) * move
        slack = math.sqrt(abs(step @ point.slope))
        return -step, slack if math.isfinite(slack + point.value) else math.inf

    def _search(
        self, evaluate: Callable[[np.ndarray], Point], point: Point, step: np.ndarray, slack: float
    ) -> Point | None:
        noise = self.resolution * (1 + abs(point.value))
        for length in 0.3 ** np.arange(12):
            trial = evaluate(point.z + self.damp(length * step))
            if trial.value < point.value - noise:
                return trial
            # Where the change drowns in rounding, the slope is the better judge.
            if trial.value <= point.value + noise:
                if self._step(trial)[1] < slack:
                    return trial
                if length < 0.1:
                    break
        return None


class Forecast:
    """The best z at a new θ, from those found at the last few.

    Each is carried over by the linear response. What that misses is smooth in θ, so the weights are those of
    kriging with a polynomial kernel. On a path this extrapolates, and at one λ it acts as a secant method.
    """

    def __init__(self, z: np.ndarray) -> None:
        self.first = z
        self.known: deque[tuple[np.ndarray, np.ndarray, float]] = deque(maxlen=20)

    def add(self, theta: np.ndarray, z: np.ndarray, slack: float) -> None:
        self.known.append((theta, z, slack))

    def at(self, theta: np.ndarray, response: np.ndarray, metric: np.ndarray, ties: int) -> np.ndarray:
        """``response`` is dz/dθ. A move of √ties standard errors changes logits by about 1."""
        if not self.known:
            return self.first
        thetas, zs, slacks = map(np.array, zip(*self.known, strict=True))
        gaps = theta - thetas
        inner = gaps @ metric @ gaps.T
        errors = inner * (0.01 + inner / ties * (1 + inner / ties * (1 + inner / ties))) + np.diag(
            0.01 * slacks**2
        )
        unit = (np.abs(errors.diagonal()) + 1e-200) ** -0.5
        if np.isfinite(errors).all():
            weights = unit * np.linalg.solve(errors * np.outer(unit, unit) + 1e-11 * np.eye(len(unit)), unit)
            weights /= weights.sum()
        else:
            weights = np.eye(len(unit))[-1]
        return weights @ zs + response @ (weights @ gaps)
