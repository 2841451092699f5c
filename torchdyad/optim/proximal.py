"""What the two exact optimizers share: the metric, the guard on each step, and the KKT stopping rule."""

import math
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from typing import Any, Protocol

import numpy as np
import torch
from numpy.typing import ArrayLike

from torchdyad.optim.penalty import Lasso, Penalty
from torchdyad.optim.secant import secant_update
from torchdyad.optim.subproblem import solve


class Objective(Protocol):
    """A smooth convex function that is a sum over minibatches.

    One that is a minimum over hidden variables also has ``minimize_effects(theta, accuracy)``, or the same
    as ``settle``. That brings them within ``accuracy`` of their best, on the scale of the KKT residual, and
    returns how far they still are.
    One whose Hessian is costly may offer ``metric(theta, batch)``, a rougher one.
    One that grows exponentially in some terms may mark those in ``exponential``. Newton's step up in such a
    term overshoots, so its logarithm is taken. One that grows exponentially in every direction may give in
    ``spreads`` by how much a unit of each term changes an exponent. A long step is then shortened as a whole.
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
class Snapshot:
    """The best point so far, and each minibatch's gradient (B, p) and metric (B, p, p) there.

    Attributes:
        age: The number of steps since the metrics were exact Hessians.
        wasted: How many passes their ageing is reckoned to have cost.
        error: How far the objective's hidden variables were from their best.
    """

    theta: np.ndarray
    value: float
    gradients: np.ndarray
    metrics: np.ndarray
    reference: np.ndarray
    age: int = 0
    wasted: float = 0.0
    error: float = 0.0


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
        self.objective = objective
        self._reference = reference
        self._snapshot: Snapshot | None = None
        self._lam = math.nan
        self._kkt = math.inf
        self.iterations = 0

    @property
    def settings(self) -> dict[str, Any]:
        return self.param_groups[0]

    @property
    def snapshot(self) -> Snapshot:
        if self._snapshot is None:
            self._begin(self.parameter.detach().cpu().double().numpy()[self.free])
        assert self._snapshot is not None
        return self._snapshot

    anchor = snapshot
    """The name under which it was released."""

    @property
    def kkt(self) -> float:
        """√(rᵀ reference⁻¹ r), with r the violation of the optimality conditions at the snapshot.

        With a Fisher information as the reference, it is the distance to the solution in standard errors.
        """
        if self._lam != self.settings["lam"]:
            self._lam = self.settings["lam"]
            self.iterations = 0
            self.settings["lr"] = 1.0
            snapshot = self.snapshot
            self._kkt = math.hypot(self.residual(snapshot.theta, snapshot.gradients.sum(0)), snapshot.error)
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
        reference = self.snapshot.reference
        steps = self.penalty.steps(reference)
        violation = (
            theta - self.penalty.prox(theta - steps * gradient, steps * self.settings["lam"])
        ) / steps
        moving = np.flatnonzero((violation != 0) | (theta != 0))
        violation = violation[moving]
        return math.sqrt(abs(violation @ solve(reference.take(moving, 0).take(moving, 1), violation)))

    def largest_lambda(self) -> float:
        """The least λ at which no penalised term leaves zero. The snapshot must be the fit without them."""
        penalised = self.penalty.weights > 0
        if not penalised.any():
            return 0.0
        gradient = self.snapshot.gradients.sum(0)
        steps = self.penalty.steps(self.snapshot.reference)
        guess = float(np.max(np.abs(gradient[penalised]) / self.penalty.weights[penalised]))
        low = guess / 1e4
        high = guess * 1e4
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
        """Make the metrics the Hessians at the snapshot."""
        snapshot = self.snapshot
        snapshot.metrics = self._hessians(snapshot.theta)
        snapshot.age = 0
        snapshot.wasted = 0.0

    def metric_at(self, theta: np.ndarray) -> np.ndarray:
        """The objective's metric over the free terms, at their ``theta``."""
        return self._hessians(theta).sum(0)

    def start_from(self, theta: np.ndarray) -> None:
        """Forget all steps, and begin again at the (p,) ``theta``."""
        self._lam = math.nan
        self._begin(theta[self.free])
        self._publish(self.snapshot.theta)

    def restart(self, theta: np.ndarray | None = None, keep: bool = False) -> None:
        """Go on after the objective has changed: from the snapshot, or from the free terms' ``theta``.

        ``keep`` has no effect.
        """
        if theta is not None and self._snapshot is None:
            self._publish(theta)
        snapshot = self.snapshot
        if theta is not None:
            snapshot.theta = theta
        snapshot.value, snapshot.gradients, snapshot.error = self._evaluate(snapshot.theta, math.inf)
        snapshot.age += 1
        self._lam = math.nan

    def _begin(self, theta: np.ndarray) -> None:
        value, gradients, error = self._evaluate(theta, math.inf)
        metrics = self._hessians(theta)
        reference = (
            metrics.sum(0) if self._reference is None else self._reference[np.ix_(self.free, self.free)]
        )
        self._snapshot = Snapshot(theta, value, gradients, metrics, reference, error=error)

    def _evaluate(self, theta: np.ndarray, accuracy: float) -> tuple[float, np.ndarray, float]:
        full = self.expanded(theta)
        minimize = getattr(self.objective, "minimize_effects", getattr(self.objective, "settle", None))
        error = minimize(full, accuracy) if minimize else 0.0
        parts = [self.objective.evaluate(full, batch) for batch in range(self.objective.batches)]
        return (
            sum(value for value, _ in parts),
            np.array([gradient[self.free] for _, gradient in parts]),
            error,
        )

    def _hessians(self, theta: np.ndarray) -> np.ndarray:
        full = self.expanded(theta)
        block = np.ix_(self.free, self.free)
        metric = getattr(self.objective, "metric", self.objective.curvature)
        hessians = np.array([metric(full, batch)[block] for batch in range(self.objective.batches)])
        if self._reference is None:
            return hessians
        # Far out along a separated term, the Hessian is less than the gradient's rounding error.
        return hessians + np.diag(1e-13 * self._reference.diagonal()[self.free])

    def _propose(self, gradient: np.ndarray) -> np.ndarray:
        """The proximal step from the snapshot in its metric, shortened while steps have been failing."""
        snapshot = self.snapshot
        length = self.settings["lr"]
        target = self.penalty.minimize(
            snapshot.metrics.sum(0), gradient, snapshot.theta, self.settings["lam"]
        )
        if length != 1:
            target = snapshot.theta + length * (target - snapshot.theta)
        exponential = getattr(self.objective, "exponential", None)
        if exponential is not None:
            rises = exponential[self.free] & (target > snapshot.theta) & (target != 0)
            target[rises] = snapshot.theta[rises] + np.log1p((target - snapshot.theta)[rises])
        spreads = getattr(self.objective, "spreads", None)
        if spreads is not None:
            step = target - snapshot.theta
            reach = _reach(step, snapshot.metrics.sum(0), spreads[self.free])
            if reach > 1:
                target = snapshot.theta + step * (1 + math.log(reach)) / reach
        return target

    def _review(self, theta: np.ndarray) -> None:
        """Check ``theta`` against the whole objective, and make it the snapshot if it is better."""
        snapshot = self.snapshot
        settings = self.settings
        before = self.kkt
        self.iterations += 1
        better = False
        if np.isfinite(theta).all():
            value, gradients, error = self._evaluate(theta, max(before / 5, settings["tol"] / 2))
            kkt = math.hypot(self.residual(theta, gradients.sum(0)), error)
            change = (
                value
                - snapshot.value
                + settings["lam"] * (self.penalty.value(theta) - self.penalty.value(snapshot.theta))
            )
            # Near the solution the change drowns in rounding, and the residual is the better judge.
            noise = self.objective.resolution * (1 + abs(value)) + 2 * min(error + snapshot.error, 0.5) ** 2
            better = kkt < before if abs(change) <= noise else change < 0
        if not better:
            if snapshot.age:
                self.refresh()
            elif snapshot.error > settings["tol"] / 100 and settings["lr"] < 1:
                # With its hidden variables still loose, the snapshot may seem better than it is.
                snapshot.value, snapshot.gradients, snapshot.error = self._evaluate(
                    snapshot.theta, snapshot.error / 100
                )
                self._kkt = math.hypot(
                    self.residual(snapshot.theta, snapshot.gradients.sum(0)), snapshot.error
                )
            else:
                settings["lr"] /= 4
            return
        for metric, difference in zip(snapshot.metrics, gradients - snapshot.gradients, strict=True):
            secant_update(metric, theta - snapshot.theta, difference)
        snapshot.theta = theta
        snapshot.value = value
        snapshot.gradients = gradients
        snapshot.age = snapshot.age + 1
        snapshot.error = error
        self._kkt = kkt
        settings["lr"] = min(1.0, 4 * settings["lr"])
        if not self.converged:
            # A good metric gains this many digits a step. The shortfall is paid in further passes.
            snapshot.wasted += max(0.0, 1 - math.log10(before / max(kkt, 1e-300)) / _DIGITS_A_STEP)
            if snapshot.wasted >= _PATIENCE * self.objective.curvature_cost:
                self.refresh()

    def _publish(self, theta: np.ndarray) -> None:
        self.parameter.data.copy_(torch.from_numpy(self.expanded(theta)))

    def state_dict(self) -> dict[str, Any]:
        snapshot = {
            _SAVED_AS.get(name, name): torch.from_numpy(item) if isinstance(item, np.ndarray) else item
            for name, item in asdict(self.snapshot).items()
        }
        return {**super().state_dict(), "anchor": snapshot}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        super().load_state_dict({key: state_dict[key] for key in ("state", "param_groups")})
        names = {key: name for name, key in _SAVED_AS.items()}
        saved: dict[str, Any] = {
            names.get(key, key): item.cpu().numpy().copy() if torch.is_tensor(item) else item
            for key, item in state_dict["anchor"].items()
            if key != "trail"  # earlier solutions, which only formats 1 and 2 kept
        }
        self._snapshot = Snapshot(**saved)
        self._lam = math.nan
        self._publish(self._snapshot.theta)


def _reach(step: np.ndarray, metric: np.ndarray, spreads: np.ndarray) -> float:
    """The most that a step changes the exponents along any one term. Moves that cancel do not count."""
    along_each = metric @ step / (np.abs(metric.diagonal()) + 1e-300)
    return float((np.minimum(np.abs(along_each), np.abs(step)) * spreads).max(initial=0))


_DIGITS_A_STEP = 2.0
# A new metric is bought once the old one has cost this many times its price, as part of that cost would
# remain.
_PATIENCE = 1.5
# The keys of a snapshot in checkpoints of formats 1 and 2.
_SAVED_AS = {"wasted": "debt", "error": "slack"}
