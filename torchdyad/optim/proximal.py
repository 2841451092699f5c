"""What the two exact optimizers share: the metric, the guard on each step, and the KKT stopping rule."""

import math
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from typing import Any, Protocol

import numpy as np
import torch
from numpy.typing import ArrayLike

from torchdyad.optim.penalty import Lasso, Penalty
from torchdyad.optim.subproblem import solve


class Objective(Protocol):
    """A smooth convex function that is a sum over minibatches.

    One that is a minimum over hidden variables also has ``settle(theta, accuracy)``. That brings them within
    ``accuracy`` of their best, on the scale of the KKT residual, and returns how far they still are.
    One whose Hessian is costly may offer ``metric(theta, batch)``, a rougher one.
    """

    batches: int

    @property
    def resolution(self) -> float:
        """The relative rounding error of its value."""

    @property
    def curvature_cost(self) -> float:
        """How many calls of ``evaluate`` one of ``curvature`` is worth."""

    def evaluate(self, theta: np.ndarray, batch: int) -> tuple[float, np.ndarray]:
        """A minibatch's value and gradient."""

    def curvature(self, theta: np.ndarray, batch: int) -> np.ndarray:
        """A minibatch's Hessian."""


@dataclass
class Anchor:
    """The best point so far, and each minibatch's gradient (B, p) and metric (B, p, p) there.

    Attributes:
        trail: λ, θ and the flattened gradients of the last solutions, a row each.
        age: The number of steps since the metrics were exact Hessians.
        debt: How many passes their ageing is reckoned to have cost.
        slack: How far the objective's hidden variables were from their best.
    """

    theta: np.ndarray
    value: float
    gradients: np.ndarray
    metrics: np.ndarray
    reference: np.ndarray
    trail: np.ndarray
    age: int = 0
    debt: float = 0.0
    slack: float = 0.0


class ProximalOptimizer(torch.optim.Optimizer):
    """Minimises objective(θ) + λ · penalty(θ). λ is ``param_groups[0]["lam"]``, and may change between steps.

    Args:
        params: One vector θ.
        weights: (p,) penalty weights: 0 leaves a term unpenalised, and inf holds it at zero.
        groups: (p,) numbers shared by terms that a group penalty treats as one.
        reference: The (p, p) matrix in whose inverse the KKT residual is measured. By default the first
            Hessian.
        tol: The KKT residual that counts as converged.
        max_iter: The most checks of the whole objective at one λ.
        held: (p,) where the terms with an infinite weight stay, if not at zero.
    """

    def __init__(
        self,
        params: Iterable[torch.Tensor],
        objective: Objective,
        lam: float = 0.0,
        penalty: Penalty | None = None,
        weights: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        reference: np.ndarray | None = None,
        tol: float = 1e-7,
        max_iter: int = 200,
        held: ArrayLike | None = None,
    ) -> None:
        super().__init__(params, {"lam": lam, "lr": 1.0, "tol": tol, "max_iter": max_iter})
        if len(self.param_groups) != 1 or [p.ndim for p in self.param_groups[0]["params"]] != [1]:
            raise ValueError(f"{type(self).__name__} takes exactly one parameter, a vector.")
        self.parameter = self.param_groups[0]["params"][0]
        size = len(self.parameter)
        weights = np.ones(size) if weights is None else np.asarray(weights, dtype=float)
        self.free = np.flatnonzero(np.isfinite(weights))
        self.held = np.zeros(size) if held is None else np.asarray(held, dtype=float)
        groups = np.arange(size) if groups is None else np.asarray(groups)
        self.penalty = (penalty or Lasso()).bind(weights[self.free], groups[self.free])
        self.objective, self._reference = objective, reference
        self._anchor: Anchor | None = None
        self._lam, self._kkt, self.iterations = math.nan, math.inf, 0

    @property
    def settings(self) -> dict[str, Any]:
        return self.param_groups[0]

    @property
    def anchor(self) -> Anchor:
        if self._anchor is None:
            theta = self.parameter.detach().cpu().double().numpy()[self.free]
            value, gradients, slack = self._evaluate(theta, math.inf)
            metrics = self._hessians(theta)
            reference = (
                metrics.sum(0) if self._reference is None else self._reference[np.ix_(self.free, self.free)]
            )
            trail = np.empty((0, 1 + theta.size + gradients.size))
            self._anchor = Anchor(theta, value, gradients, metrics, reference, trail, slack=slack)
        return self._anchor

    @property
    def kkt(self) -> float:
        """√(rᵀ reference⁻¹ r), with r the violation of the optimality conditions at the anchor.

        With a Fisher information as the reference, it is the distance to the solution in standard errors.
        """
        if self._lam != self.settings["lam"]:
            self._lam, self.iterations, self.settings["lr"] = self.settings["lam"], 0, 1.0
            anchor = self.anchor
            self._kkt = math.hypot(self.residual(anchor.theta, anchor.gradients.sum(0)), anchor.slack)
        return self._kkt

    @property
    def converged(self) -> bool:
        return self.kkt <= self.settings["tol"]

    @property
    def finished(self) -> bool:
        """Whether there is no more to do at this λ: converged, out of iterations, or stuck."""
        return self.converged or self.iterations >= self.settings["max_iter"] or self.settings["lr"] < 1e-14

    def residual(self, theta: np.ndarray, gradient: np.ndarray) -> float:
        """The KKT residual of a point with the given gradient, both over the free terms."""
        reference = self.anchor.reference
        steps = self.penalty.steps(reference)
        violation = (
            theta - self.penalty.prox(theta - steps * gradient, steps * self.settings["lam"])
        ) / steps
        moving = np.flatnonzero((violation != 0) | (theta != 0))
        violation = violation[moving]
        return math.sqrt(abs(violation @ solve(reference.take(moving, 0).take(moving, 1), violation)))

    def largest_lambda(self) -> float:
        """The least λ at which no penalised term leaves zero. The anchor must be the fit without them."""
        penalised = self.penalty.weights > 0
        if not penalised.any():
            return 0.0
        gradient, steps = self.anchor.gradients.sum(0), self.penalty.steps(self.anchor.reference)
        guess = float(np.max(np.abs(gradient[penalised]) / self.penalty.weights[penalised]))
        low, high = guess / 1e4, guess * 1e4
        for _ in range(60):
            middle = math.sqrt(low * high)
            moved = self.penalty.prox(-steps * gradient, steps * middle)[penalised].any()
            low, high = (middle, high) if moved else (low, middle)
        return high

    def expanded(self, theta: np.ndarray) -> np.ndarray:
        """All p entries, from the free ones."""
        full = self.held.copy()
        full[self.free] = theta
        return full

    def refresh(self) -> None:
        """Make the metrics the Hessians at the anchor."""
        anchor = self.anchor
        anchor.metrics, anchor.age, anchor.debt = self._hessians(anchor.theta), 0, 0.0

    def restart(self, theta: np.ndarray | None = None, keep: bool = False) -> None:
        """Go on after the objective has changed: from the anchor, or from the free terms' ``theta``.

        Args:
            keep: Whether the change is so small that the last solutions still foretell the next.
        """
        if theta is not None and self._anchor is None:
            self._publish(theta)
        anchor = self.anchor
        anchor.theta = anchor.theta if theta is None else theta
        anchor.value, anchor.gradients, anchor.slack = self._evaluate(anchor.theta, math.inf)
        anchor.trail, anchor.age = anchor.trail if keep else anchor.trail[:0], anchor.age + 1
        self._lam = math.nan

    def _evaluate(self, theta: np.ndarray, accuracy: float) -> tuple[float, np.ndarray, float]:
        full, settle = self.expanded(theta), getattr(self.objective, "settle", None)
        slack = settle(full, accuracy) if settle else 0.0
        parts = [self.objective.evaluate(full, batch) for batch in range(self.objective.batches)]
        return (
            sum(value for value, _ in parts),
            np.array([gradient[self.free] for _, gradient in parts]),
            slack,
        )

    def _hessians(self, theta: np.ndarray) -> np.ndarray:
        full, block = self.expanded(theta), np.ix_(self.free, self.free)
        metric = getattr(self.objective, "metric", self.objective.curvature)
        found = np.array([metric(full, batch)[block] for batch in range(self.objective.batches)])
        if self._reference is None:
            return found
        # Far out along a separated term, the Hessian is less than the gradient's rounding error.
        return found + np.diag(1e-13 * self._reference.diagonal()[self.free])

    def _expected_surprises(self) -> np.ndarray:
        """(B, p): by how much each minibatch's gradient will differ from its linear forecast, at a new λ.

        That difference is known at the last solutions, and changes smoothly along the path.
        """
        anchor, lam = self.anchor, self.settings["lam"]
        past, thetas, gradients = np.split(anchor.trail, [1, 1 + len(anchor.theta)], axis=1)
        if self.iterations or len(past) < 2:
            return np.zeros_like(anchor.gradients)
        # A polynomial can be trusted only on a fine, falling, geometric grid.
        ratios = np.append(past[1:, 0], lam) / past[:, 0]
        if not (0.5 < ratios.min() < 0.999 and np.ptp(ratios) < 1e-6):
            return np.zeros_like(anchor.gradients)
        shares = np.linalg.solve(np.vander(past[:, 0] / lam - 1, increasing=True).T, np.eye(len(past))[0])
        expected = (shares @ gradients).reshape(anchor.gradients.shape)
        return expected - anchor.gradients - anchor.metrics @ (shares @ thetas - anchor.theta)

    def _propose(self, gradient: np.ndarray) -> np.ndarray:
        """The proximal step from the anchor in its metric, shortened while steps have been failing."""
        anchor, length = self.anchor, self.settings["lr"]
        target = self.penalty.minimize(anchor.metrics.sum(0), gradient, anchor.theta, self.settings["lam"])
        return target if length == 1 else anchor.theta + length * (target - anchor.theta)

    def _review(self, theta: np.ndarray) -> None:
        """Check ``theta`` against the whole objective, and make it the anchor if it is better."""
        anchor, settings, before = self.anchor, self.settings, self.kkt
        self.iterations += 1
        better = False
        if np.isfinite(theta).all():
            value, gradients, slack = self._evaluate(theta, max(before / 5, settings["tol"] / 2))
            kkt = math.hypot(self.residual(theta, gradients.sum(0)), slack)
            change = (
                value
                - anchor.value
                + settings["lam"] * (self.penalty.value(theta) - self.penalty.value(anchor.theta))
            )
            # Near the solution the change drowns in rounding, and the residual is the better judge.
            noise = self.objective.resolution * (1 + abs(value)) + min(slack + anchor.slack, 1) ** 2 / 2
            better = kkt < before if abs(change) <= noise else change < 0
        if not better:
            anchor.trail = anchor.trail[:0]
            if anchor.age:
                self.refresh()
            elif anchor.slack > settings["tol"] / 100 and settings["lr"] < 1:
                # With its hidden variables still loose, the anchor may seem better than it is.
                anchor.value, anchor.gradients, anchor.slack = self._evaluate(
                    anchor.theta, anchor.slack / 100
                )
                self._kkt = math.hypot(self.residual(anchor.theta, anchor.gradients.sum(0)), anchor.slack)
            else:
                settings["lr"] /= 4
            return
        secant_update(anchor.metrics, theta - anchor.theta, gradients - anchor.gradients)
        anchor.theta, anchor.value, anchor.gradients, anchor.age = theta, value, gradients, anchor.age + 1
        anchor.slack, self._kkt, settings["lr"] = slack, kkt, min(1.0, 4 * settings["lr"])
        if self.converged and settings["lam"] > 0:
            others = anchor.trail[anchor.trail[:, 0] != settings["lam"]]
            anchor.trail = np.vstack([others[1 - _TRAIL :], np.r_[settings["lam"], theta, gradients.ravel()]])
        if not self.converged:
            # A good metric gains this many digits a step. The shortfall is paid in further passes.
            anchor.debt += max(0.0, 1 - math.log10(before / max(kkt, 1e-300)) / _DIGITS_A_STEP)
            if anchor.debt >= _PATIENCE * self.objective.curvature_cost:
                self.refresh()

    def _publish(self, theta: np.ndarray) -> None:
        self.parameter.data.copy_(torch.from_numpy(self.expanded(theta)))

    def state_dict(self) -> dict[str, Any]:
        anchor = {
            name: torch.from_numpy(item) if isinstance(item, np.ndarray) else item
            for name, item in asdict(self.anchor).items()
        }
        return {**super().state_dict(), "anchor": anchor}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        super().load_state_dict({key: state_dict[key] for key in ("state", "param_groups")})
        saved: dict[str, Any] = {
            name: item.cpu().numpy().copy() if torch.is_tensor(item) else item
            for name, item in state_dict["anchor"].items()
        }
        self._anchor, self._lam = Anchor(**saved), math.nan
        self._publish(self._anchor.theta)


_DIGITS_A_STEP = 2.0
# A new metric is bought once the old one has cost this many times its price, as part of that cost would
# remain.
_PATIENCE = 1.5
_TRAIL = 5


def secant_update(metrics: np.ndarray, move: np.ndarray, changes: np.ndarray) -> None:
    """BFGS: bend each minibatch's metric to the change that its gradient showed over ``move``."""
    for metric, change in zip(metrics, changes, strict=True):
        predicted = metric @ move
        seen, expected = change @ move, predicted @ move
        # A ratio far from 1 is rounding, or a jump that says nothing about the place of landing.
        if expected > 0 and 1e-2 < seen / expected < 1e2:
            pair = np.stack([change, predicted])
            metric += (pair.T / [seen, -expected]) @ pair
