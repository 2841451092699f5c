"""Fixed node effects: the equations of random ones, with a flat prior and no log-determinant."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from torchdyad.data.separation import extreme_nodes
from torchdyad.engine.latent.random import FINE, RandomEffects, RandomState
from torchdyad.engine.latent.unknown import Posterior, UnknownEffects
from torchdyad.engine.sums.dyads import DyadSum
from torchdyad.engine.sums.observed import Observed

WIDE_SD = 1e4
"""It stands for a flat prior, and damps the steps in directions that change no logit."""
# An effect that is infinite stands at a multiple of this, where rounding hides the rest.
_FAR = 35.0


@dataclass(frozen=True, eq=False)
class FixedEffects(UnknownEffects[RandomState]):
    """−L(θ) = min_r −L(θ, r), over the effects r in the roles that are ``absorbed``."""

    absorbed: tuple[bool, ...]

    @cached_property
    def solver(self) -> RandomEffects:
        """What finds the effects: the equations of random ones, without their prior."""
        return RandomEffects(np.diag(self.absorbed) * WIDE_SD**2, integrated=False)

    def dyads(self, ties: Observed, support: np.ndarray | None = None, idle: bool = True) -> DyadSum:
        return self.solver.dyads(ties, support, idle)

    def evaluate(
        self, ties: Observed, theta: np.ndarray, start: RandomState | None, accuracy: float
    ) -> RandomState:
        added = None if start else ties.placed_degrees.new_tensor(self._first_guess(ties, theta))
        return self.solver.evaluate(ties, theta, start, accuracy, added)

    def _first_guess(self, ties: Observed, theta: np.ndarray) -> np.ndarray:
        """(sides, n) effects that hold the constant, with the infinite ones far out."""
        absorbed = np.array(self.absorbed)[:, None]
        intercepts = ties.dyads.model.terms.intercepts
        level = (ties.null - theta) @ intercepts / max(np.abs(intercepts).sum(), 1)
        # Two roles share the constant. So do the two ends of an undirected tie.
        shares = absorbed.sum() if len(absorbed) > 1 else 2
        guess = np.full(ties.degrees.shape, level / shares)
        if not ties.dyads.family.binary:
            guess += np.log(np.where(ties.degrees > 0, ties.degrees, 1) / ties.degrees.mean())
        levels = infinite_levels(ties, self.absorbed)
        far = _FAR * levels + np.minimum(guess, 0) * (levels < 0)
        return np.where(levels != 0, far, guess) * absorbed

    def minibatch(
        self, ties: Observed, theta: np.ndarray, start: RandomState | None, batch: int
    ) -> tuple[float, np.ndarray]:
        return self.solver.minibatch(ties, theta, start or self.evaluate(ties, theta, None, math.inf), batch)

    def metric(
        self, ties: Observed, theta: np.ndarray, start: RandomState | None
    ) -> tuple[np.ndarray, RandomState]:
        return self.solver.metric(ties, theta, start or self.evaluate(ties, theta, None, math.inf))

    def reference(self, ties: Observed) -> np.ndarray:
        return self.solver.at_null(ties, FINE).parts

    def metric_cost(self, ties: Observed) -> float:
        return self.solver.metric_cost(ties)

    def informed(self, ties: Observed, state: RandomState, accuracy: float) -> RandomState:
        return self.solver.informed(ties, state, accuracy)

    def modes(self, ties: Observed, state: RandomState, accuracy: float) -> np.ndarray:
        return self.solver.modes(ties, state, accuracy)

    def posterior(
        self, ties: Observed, state: RandomState, modes: np.ndarray, support: np.ndarray
    ) -> Posterior:
        return self.solver.posterior(ties, state, modes, support)


def infinite_levels(ties: Observed, absorbed: tuple[bool, ...]) -> np.ndarray:
    """(sides, n) as ``extreme_nodes`` gives them, for the dyads of these ``ties``."""
    network = ties.dyads.network
    degrees = ties.degrees
    if ties.dyads.partition.whole:
        return extreme_nodes(network, absorbed)
    second = network.persons.second
    own = np.array(absorbed)[:, None] & (True if second is None else np.stack([~second, second]))
    return -1.0 * (own & (degrees < 1e-12 * degrees.max()))
