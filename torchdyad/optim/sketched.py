"""Two levels for a costly objective: steps are found on a cheap sketch, and exact passes judge them."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import torch
from scipy import linalg

from torchdyad.optim.newton import ProximalNewton
from torchdyad.optim.proximal import Objective, ProximalOptimizer

# From this many standard errors away, the sketch alone is a better guide than any correction.
_FAR = 100
# Within this many, the Hessian stays as it is.
_STILL = 0.02


class Surrogate:
    """A sketch, plus the quadratic that gives it the exact gradient at one point, as in SVRG.

    Args:
        sketch: An objective near the exact one, such as a sample of its terms.
        reference, sketched: (p, p), the exact Hessian at some point, and the sketch's there.
        needless: Whether at some θ the exact objective is hardly dearer than the sketch.

    Attributes:
        difference: The exact Hessian less the sketch's. It keeps its proportion to the sketch's Hessian.
        centre: Where the gradients agree. Without one, this is the sketch alone.
    """

    def __init__(
        self, sketch: Any, reference: np.ndarray, sketched: np.ndarray, needless: Callable[[np.ndarray], bool]
    ) -> None:
        self.sketch = sketch
        self.needless = needless
        self._first = (reference - sketched, sketched)
        self.batches = sketch.batches
        self.resolution = sketch.resolution
        self.curvature_cost = sketch.curvature_cost
        self.difference, self._hessian = self._first
        self.centre: np.ndarray | None = None
        self._level = 0.0
        (self._slope, self._ahead, self._exact) = np.zeros((3, len(reference)))
        self._steps: list[tuple[np.ndarray, np.ndarray]] = []
        self._last: dict[int, tuple[bytes, tuple[float, np.ndarray]]] = {}
        self._parts: tuple[np.ndarray, list[np.ndarray]] | None = None

    def calibrate(self, theta: np.ndarray, gradient: np.ndarray, free: np.ndarray, goal: np.ndarray) -> None:
        """Agree at θ with the exact ``gradient`` of the ``free`` terms, on the way to about ``goal``.

        Along a path each step misses by about as much as the last, so that is allowed for in advance.
        """
        sketched = np.sum([self._sketched(theta, batch)[1] for batch in range(self.batches)], 0)
        slope = np.zeros(len(theta))
        ahead = np.zeros(len(theta))
        slope[free] = gradient - sketched[free]
        if self.centre is not None:
            miss = slope - self._correction(theta)[1] + self._ahead
            self._steps = [*self._steps[-2:], (theta - self._exact, miss)]
        heading = self._hessian @ (goal - theta)
        for move, miss in self._steps:
            along = move @ heading
            length = move @ self._hessian @ move
            if 0.3 * length < along < 2 * length and along**2 > 0.3 * length * (heading @ (goal - theta)):
                ahead[free] = miss[free] * along / length
        self.centre = self._exact = theta
        self._level = 0.0
        self._slope = slope + ahead
        self._ahead = ahead

    def forget(self) -> None:
        """Be the sketch alone until the next calibration."""
        self.centre = None
        self._steps = []

    def evaluate(self, theta: np.ndarray, batch: int) -> tuple[float, np.ndarray]:
        (value, gradient) = self._sketched(theta, batch)
        (level, slope) = self._correction(theta)
        return value + level / self.batches, gradient + slope / self.batches

    def curvature(self, theta: np.ndarray, batch: int) -> np.ndarray:
        if self._parts is None or (move := theta - self._parts[0]) @ self._first[1] @ move > _STILL**2:
            self._parts = theta.copy(), [self.sketch.metric(theta, each) for each in range(self.batches)]
            if self.centre is not None:
                self._level, self._slope, self.centre = *self._correction(theta), theta
            self._hessian = np.sum(self._parts[1], 0)
            self.difference = _carried(*self._first, self._hessian)
        return self._parts[1][batch] + self.difference / self.batches * (self.centre is not None)

    def hessian(self, theta: np.ndarray) -> np.ndarray:
        """Nearly the exact Hessian."""
        self.curvature(theta, 0)
        return self._hessian + self.difference

    def _correction(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        if self.centre is None:
            return 0.0, np.zeros(len(theta))
        move = theta - self.centre
        return self._level + move @ (
            self._slope + self.difference @ move / 2
        ), self._slope + self.difference @ move

    def _sketched(self, theta: np.ndarray, batch: int) -> tuple[float, np.ndarray]:
        if batch not in self._last or self._last[batch][0] != theta.tobytes():
            self._last[batch] = theta.tobytes(), self.sketch.evaluate(theta, batch)
        return self._last[batch][1]


def _carried(difference: np.ndarray, old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """``difference`` in the same proportion to the Hessian ``new`` as to ``old``, and never most of it."""
    floor = np.diag(1e-11 * old.diagonal() + 1e-300)
    ratios, axes = linalg.eigh(new + floor, old + floor)
    shares, ways = np.linalg.eigh(axes.T @ difference @ axes)
    back = (old + floor) @ axes * np.sqrt(np.maximum(ratios, 0)) @ ways
    return back * np.clip(shares, -0.7, 3) @ back.T


class Sketched(ProximalNewton):
    """Proposes each step by solving the ``surrogate`` with an optimizer of the given ``kind``."""

    def __init__(
        self,
        params: Iterable[torch.Tensor],
        objective: Objective,
        surrogate: Surrogate,
        kind: type[ProximalOptimizer],
        **settings: Any,
    ) -> None:
        super().__init__(params, objective, **settings)
        self.surrogate = surrogate
        self._follows = False
        self._failures = 0
        self._used = False
        self.inner = kind([torch.zeros(len(self.parameter), dtype=torch.float64)], surrogate, **settings)
        self.inner.settings["max_iter"] = 30

    def _hessians(self, theta: np.ndarray) -> np.ndarray:
        if self._failures > 1:
            return super()._hessians(theta)
        return self.surrogate.hessian(self.expanded(theta))[np.ix_(self.free, self.free)][None]

    def refresh(self) -> None:
        """While the sketch serves, its optimizer keeps the metric."""
        if self._failures or not self._used:
            super().refresh()

    def _propose(self, gradient: np.ndarray) -> np.ndarray:
        snapshot = self.snapshot
        inner = self.inner
        plain = super()._propose(gradient)
        self._used = self._failures < 2 and not self.surrogate.needless(self.expanded(plain))
        if not self._used:
            self._follows = False
            return plain
        tol = self.settings["tol"] / 4
        far = self.kkt > _FAR and inner._snapshot is None
        if not self._follows:
            self.surrogate.forget()
        if not far:
            self.surrogate.calibrate(
                self.expanded(snapshot.theta), snapshot.gradients.sum(0), self.free, self.expanded(plain)
            )
        stale = not self._follows and inner._snapshot is not None
        inner.restart(snapshot.theta)
        if stale:
            inner.refresh()
        inner.settings.update(
            lam=self.settings["lam"], tol=max(tol, 0.1 if far else min(self.kkt / 100, 0.003))
        )
        while not inner.finished:
            inner.step()
        self._follows = not far
        return inner.snapshot.theta

    def _review(self, theta: np.ndarray) -> None:
        before = self.snapshot.theta
        super()._review(theta)
        if self._used and self.snapshot.theta is before:
            # The sketch has misled. After a second time, the exact objective goes on alone.
            self._follows = False
            self._failures = self._failures + 1

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """A checkpoint may be from a run that dealt the exact objective into minibatches."""
        super().load_state_dict(state_dict)
        snapshot = self.snapshot
        if len(snapshot.gradients) > 1:
            snapshot.gradients = snapshot.gradients.sum(0)[None]
            snapshot.metrics = snapshot.metrics.sum(0)[None]
