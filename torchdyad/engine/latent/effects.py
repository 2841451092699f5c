"""The interface of effects, and the kind that is known."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Generic, TypeVar

import numpy as np
from torch import Tensor

from torchdyad.engine.design.basis import classes
from torchdyad.engine.sums.dyads import DyadSum
from torchdyad.engine.sums.information import information, information_cost, strided
from torchdyad.engine.sums.observed import Observed
from torchdyad.engine.sums.reductions import FirstSums, LogZ


@dataclass(frozen=True, eq=False)
class State:
    """−L at one θ. A kind of effects adds what it has found there, from which the next θ starts.

    Attributes:
        values, gradients: (batches,) and (batches, p), which add up to −L and its gradient.
        error: How far, in standard errors, they may be off because the effects are not yet at their best.
        rest: A part of −L that hardly changes with θ. It is reported, and not minimised.
    """

    theta: np.ndarray
    values: np.ndarray
    gradients: np.ndarray
    error: float
    rest: float = field(default=0.0, kw_only=True)


S = TypeVar("S", bound=State)


class Effects(Generic[S]):
    """Unknowns beside θ that add to the logits, and that −L is integrated or minimised over.

    An instance holds their prior or their values, and never changes. All that a computation finds goes into
    the ``State`` that it returns. Any state that the same kind made for the same ties may be passed as
    ``start``; it changes the time taken and not, within ``error``, the result. Arrays by node stay on the
    device, and only scalars and arrays by term come to the host.
    """

    def evaluate(self, ties: Observed, theta: np.ndarray, start: S | None, accuracy: float) -> S:
        """The state at θ, with an ``error`` of at most ``accuracy`` if that can be reached."""
        raise NotImplementedError

    def minibatch(
        self, ties: Observed, theta: np.ndarray, start: S | None, batch: int
    ) -> tuple[float, np.ndarray]:
        """One minibatch's value, or NaN, and gradient at a θ near that of ``start``."""
        raise NotImplementedError

    def metric(self, ties: Observed, theta: np.ndarray, start: S | None) -> tuple[np.ndarray, S | None]:
        """Each minibatch's information (batches, p, p), exact enough for a step; and the next state."""
        raise NotImplementedError

    def reference(self, ties: Observed) -> np.ndarray:
        """(batches, p, p): the same at the null model."""
        raise NotImplementedError

    def metric_cost(self, ties: Observed) -> float:
        """About how many calls of ``evaluate`` one of ``metric`` is worth."""
        raise NotImplementedError

    def dyads(self, ties: Observed, support: np.ndarray | None = None, idle: bool = True) -> DyadSum:
        """The dyads with as many nodes merged as these effects allow. See ``DyadSum.merged``."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class KnownEffects(Effects[State]):
    """None; or (n, sides) amounts that each node adds to the logits of ties that it sends and receives."""

    values: np.ndarray | None = None

    @cached_property
    def _marks(self) -> np.ndarray | None:
        return None if self.values is None else classes(len(self.values), self.values)

    def dyads(self, ties: Observed, support: np.ndarray | None = None, idle: bool = True) -> DyadSum:
        return ties.dyads.merged(support, self._marks, idle)

    def on(self, dyads: DyadSum) -> Tensor | None:
        """(sides, n), on the device."""
        return None if self.values is None else dyads.basis.x.new_tensor(self.values.T)

    def logits(self, dyads: DyadSum, pairs: np.ndarray) -> Tensor | float:
        """(m, outcomes): what they add to the logits of (m, 2) dyads."""
        if self.values is None:
            return 0.0
        pairs = dyads.network.person[pairs]
        added = dyads.basis.x.new_tensor(self.values[pairs[:, 0]] + self.values[pairs[:, 1], ::-1])
        return dyads.family.outcome_logits(list(added.T[: dyads.family.sides]), added.new_zeros(()))

    def evaluate(self, ties: Observed, theta: np.ndarray, start: State | None, accuracy: float) -> State:
        parts = [self.minibatch(ties, theta, start, batch) for batch in range(ties.dyads.batches)]
        values, gradients = map(np.array, zip(*parts, strict=True))
        return State(theta, values, gradients, 0.0)

    def minibatch(
        self, ties: Observed, theta: np.ndarray, start: State | None, batch: int
    ) -> tuple[float, np.ndarray]:
        parts = ties.dyads.batches
        statistics = ties.statistics
        # A minibatch must be the same dyads at every θ.
        dyads = self.dyads(ties, theta != 0 if parts == 1 else None)
        at = dyads.predictor(theta, self.on(dyads))
        log_z, expected = dyads.sum(at, lambda _, means: [means], LogZ, FirstSums, batch=batch)
        seen = (
            theta @ statistics
            + ties.offset
            + (0.0 if self.values is None else np.vdot(self.values.T, ties.degrees))
        )
        return float(log_z) - float(seen) / parts, expected.cpu().numpy() - statistics / parts

    def metric(
        self, ties: Observed, theta: np.ndarray, start: State | None
    ) -> tuple[np.ndarray, State | None]:
        dyads = self.dyads(ties)
        parts = (information(dyads, theta, self.on(dyads), k, strided(dyads)) for k in range(dyads.batches))
        return np.array(list(parts)), start

    def reference(self, ties: Observed) -> np.ndarray:
        return self.metric(ties, ties.null, None)[0]

    def metric_cost(self, ties: Observed) -> float:
        return information_cost(self.dyads(ties))


NO_EFFECTS = KnownEffects()
