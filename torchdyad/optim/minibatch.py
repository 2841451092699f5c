"""The proximal minibatch optimizer."""

from collections.abc import Callable
from typing import Any

import numpy as np

from torchdyad.optim.proximal import ProximalOptimizer


class ProximalMinibatch(ProximalOptimizer):
    """Takes a proximal step in the Fisher metric on every minibatch, with reduced variance.

    As in SVRG, an epoch starts from a snapshot where every minibatch's gradient is known. Each step
    replaces one minibatch's linear forecast from the snapshot by its true gradient, so the noise is of
    second order and vanishes at the solution. After the last minibatch the whole objective is checked.

    Example:
        >>> optimizer = ProximalMinibatch([model.theta], likelihood, lam=5, weights=weights)
        >>> while not optimizer.finished:
        ...     optimizer.step()
    """

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._theta = self._remainders = np.empty(0)
        self._steps = 0

    def step(self, closure: Callable[[], Any] | None = None, batch: int | None = None) -> Any:
        """Step on minibatch ``batch``, by default the next. ``closure`` is only called."""
        result = closure() if closure else None
        if self.finished:
            return result
        snapshot = self.snapshot
        gradient = snapshot.gradients.sum(0)
        if not self._steps:
            self._remainders = np.zeros_like(snapshot.gradients)
            self._theta = self._propose(gradient + self._remainders.sum(0))
        if batch is None:
            batch = self._steps
        if np.isfinite(self._theta).all():
            forecast = snapshot.gradients[batch] + snapshot.metrics[batch] @ (self._theta - snapshot.theta)
            self._remainders[batch] = (
                self.objective.evaluate(self.expanded(self._theta), batch)[1][self.free] - forecast
            )
            self._theta = self._propose(gradient + self._remainders.sum(0))
        self._steps = (self._steps + 1) % self.objective.batches
        if not self._steps:
            self._review(self._theta)
        self._publish(self._theta if self._steps else snapshot.theta)
        return result
