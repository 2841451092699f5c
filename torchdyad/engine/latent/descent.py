"""Finding the best effects at one θ: a forecast from earlier θ, then preconditioned quasi-Newton steps."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdyad.optim.secant import secant_terms

_MOST_STEPS = 200
_MOST_TERMS = 40
# A step of Newton's costs about one cheap step for so many effects.
_EFFECTS_A_STEP = 25
_MOST_NEWTON_STEPS = 40

Secants = tuple[Tensor, Tensor] | None
"""What steps have added to the preconditioner: (k,) weights w and (k, s·n) vectors v, for Σ w · v vᵀ."""


@dataclass(frozen=True, eq=False)
class Point:
    """The objective at (θ, z), from one pass.

    Attributes:
        gradients: (batches, p), in θ, on the host.
        slopes: (batches, s, n), in z; ``slope`` is their sum.
        inverses: (s, s, n), of the diagonal blocks of the Hessian in z.
        residuals: (s, n), the degrees less what the objective expects of them. At the best z, Σ⁻¹ r_i.
        blocks, variances: (s, s, n), the H_i and V_i = (H_i + Σ⁻¹)⁻¹.
        skew: (s, n), how fast the H_i grow with the expected degrees.
        mismatch: How far, in standard errors, the V_i that the pass assumed have moved the gradients.
    """

    z: Tensor
    value: float
    gradients: np.ndarray
    slopes: Tensor
    slope: Tensor
    inverses: Tensor
    residuals: Tensor
    blocks: Tensor
    variances: Tensor
    skew: Tensor
    mismatch: float


class Iterate(NamedTuple):
    """A point, the step that would come next, that step's length in standard errors, and the secants."""

    point: Point
    step: Tensor
    length: float
    secants: Secants

    @property
    def distance(self) -> float:
        return math.hypot(self.length, self.point.mismatch)


@dataclass(frozen=True)
class Descent:
    """Quasi-Newton steps in z. The secants serve from one θ to the next, as they learn the same directions.

    Attributes:
        evaluate: The point at a z, given a point near it if there is one.
        precondition: From (k, s, n) slopes and ``Point.inverses`` to Newton steps.
        damp: Shortens the entries of a step that are too long to trust.
        resolution: The relative rounding error of the objective.
        newton: The exact step from a point. Without a prior, groups of nodes can be all but cut off from
            each other, and cheaper steps then crawl.
        ceiling: A bound on how far a point's slope can move the gradient in θ, in standard errors. An effect
            on its way to infinity is never near its best, but soon ceases to matter.
    """

    evaluate: Callable[[Tensor, Point | None], Point]
    precondition: Callable[[Tensor, Tensor], Tensor]
    damp: Callable[[Tensor], Tensor]
    resolution: float
    newton: Callable[[Point], Tensor] | None = None
    ceiling: Callable[[Point], float] = lambda _: math.inf

    def run(self, z: Tensor, near: Point | None, secants: Secants, accuracy: float) -> Iterate:
        """Descend until the best z is within ``accuracy``, or the steps run out: ``distance`` tells which."""
        here = self._iterate(self.evaluate(z, near), secants)
        for _ in range(2 + z.numel() // _EFFECTS_A_STEP if self.newton else _MOST_STEPS):
            if not accuracy < here.distance < math.inf:
                break
            if here.point.mismatch > here.length:
                following = self._iterate(self.evaluate(here.point.z, here.point), here.secants)
            elif (following := self._search(here)) is None:  # type: ignore[assignment]
                if not here.point.mismatch and here.secants is None:
                    break
                following = self._iterate(self.evaluate(here.point.z, here.point), None)
            here = following
        if self.newton and accuracy < here.distance < math.inf:
            here = self._by_newton(here.point, accuracy)
        if here.length == self.ceiling(here.point):
            # The step is then mostly in directions that are all but flat, and far too long.
            return here._replace(step=torch.zeros_like(here.step))
        return here

    def _by_newton(self, point: Point, accuracy: float) -> Iterate:
        assert self.newton is not None
        for _ in range(_MOST_NEWTON_STEPS):
            step = -self.newton(point)
            length = math.sqrt(abs(float((step * point.slope).sum())))
            here = Iterate(point, step, min(length, self.ceiling(point)), None)
            noise = self.resolution * (1 + abs(point.value))
            if here.length <= accuracy:
                break
            trials = (self.evaluate(point.z + size * step, point) for size in 0.3 ** np.arange(8))
            better = next((trial for trial in trials if trial.value <= point.value + noise), None)
            if better is None:
                break
            point = better
        return here

    def _iterate(self, point: Point, secants: Secants, before: Point | None = None) -> Iterate:
        slopes = (
            point.slope[None] if before is None else torch.stack([point.slope, point.slope - before.slope])
        )
        flat = slopes.flatten(1)
        steps = self.precondition(slopes, point.inverses).flatten(1)
        plain = float(steps[0] @ flat[0])
        if secants is not None and len(secants[0]) < _MOST_TERMS:
            steps = steps.addmm(flat @ secants[1].T * secants[0], secants[1])
        else:
            secants = None
        step = steps[0]
        if before is not None and (
            terms := secant_terms(flat[1], (point.z - before.z).flatten(), steps[1], 10)
        ):
            weights = step.new_tensor([w for w, _ in terms])
            vectors = torch.stack([v for _, v in terms])
            step = step + (vectors @ flat[0] * weights) @ vectors
            old = secants or (weights[:0], vectors[:0])
            secants = torch.cat([old[0], weights]), torch.cat([old[1], vectors])
        square = plain if secants is None else float(step @ flat[0])
        if secants is not None and not square > plain / 4:
            # The blocks have moved too far from those that the secants were added to.
            return self._iterate(point, None)
        length = math.inf
        if math.isfinite(square + point.value):
            length = min(math.sqrt(abs(square)), self.ceiling(point))
        return Iterate(point, -step.view(point.z.shape), length, secants)

    def _search(self, here: Iterate) -> Iterate | None:
        point = here.point
        noise = self.resolution * (1 + abs(here.point.value))
        for size in 0.3 ** np.arange(12):
            step = size * here.step
            trial = self.evaluate(point.z + (damped := self.damp(step)), point)
            if not trial.value <= point.value + noise:
                continue
            # Over a long step the curvature changes, and its mean would mislead the next ones.
            short = bool((damped - step).abs().max() < 0.1 * step.abs().max())
            following = self._iterate(trial, here.secants, point) if short else self._iterate(trial, None)
            # Where the change drowns in rounding, the slope is the better judge.
            if trial.value < point.value - noise or following.distance < here.distance:
                return following
            # A new secant that reveals a flat direction lengthens the next step, so judge without it too.
            if self._iterate(trial, here.secants).distance < here.distance:
                return following
            if size < 0.1:
                break
        return None


Known = tuple[np.ndarray, Tensor, float]
"""A θ, the best z there, and how many standard errors it may be off."""


def forecast(
    known: tuple[Known, ...], theta: np.ndarray, response: Tensor, metric: np.ndarray, ties: int
) -> Tensor:
    """The best z at a new θ, from those found at the last few.

    Each is carried over by the ``response`` dz/dθ. What that misses is smooth in θ, so the weights are those
    of kriging with a polynomial kernel. On a path this extrapolates, and at one λ it interpolates. A move of
    √ties standard errors changes logits by about 1.
    """
    thetas, zs, distances = zip(*known, strict=True)
    gaps = theta - np.array(thetas)
    inner = gaps @ metric @ gaps.T
    errors = inner * (0.01 + inner / ties * (1 + inner / ties * (1 + inner / ties)))
    errors += np.diag(0.01 * np.array(distances) ** 2)
    unit = (np.abs(errors.diagonal()) + 1e-200) ** -0.5
    if np.isfinite(errors).all():
        weights = unit * np.linalg.solve(errors * np.outer(unit, unit) + 1e-11 * np.eye(len(unit)), unit)
        weights /= weights.sum()
    else:
        weights = np.eye(len(unit))[-1]
    z = response.new_tensor(weights) @ torch.stack(zs).flatten(1)
    return z.addmv_(response.flatten(1).T, response.new_tensor(weights @ gaps)).view(zs[0].shape)
