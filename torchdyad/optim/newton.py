"""Proximal Newton."""

from collections.abc import Callable
from typing import Any

from torchdyad.optim.proximal import ProximalOptimizer


class ProximalNewton(ProximalOptimizer):
    """Steps on the whole objective, in a Hessian that is kept, with BFGS updates, for as long as it serves.

    Example:
        >>> optimizer = ProximalNewton([model.theta], likelihood, lam=5, weights=weights)
        >>> while not optimizer.finished:
        ...     optimizer.step()
    """

    def step(self, closure: Callable[[], Any] | None = None, iterations: int = 10) -> Any:
        """Make up to ``iterations`` guarded steps.

        ``closure`` is only called: the objective gives the gradients.
        """
        result = closure() if closure else None
        for _ in range(iterations):
            if self.finished:
                break
            self._review(self._propose(self.snapshot.gradients.sum(0)))
        self._publish(self.snapshot.theta)
        return result
