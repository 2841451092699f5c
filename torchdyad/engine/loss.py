"""The loss −L(θ)."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import torch

from torchdyad.engine.design.predictor import Predictor
from torchdyad.engine.latent.effects import NO_EFFECTS, Effects, KnownEffects, State
from torchdyad.engine.sums.dyads import DyadSum, Placement
from torchdyad.engine.sums.observed import Observed


@dataclass(frozen=True, eq=False)
class Loss:
    """−L(θ) = Σ log Z_ij(θ) − θᵀs(x), for the ``ties`` among some dyads, with any ``effects`` taken out.

    The family and the terms come with the model of the dyads. θ goes in, and results come out, as float64
    NumPy arrays. A loss never changes, and holds nothing that depends on θ: each method takes the ``State``
    to start from, which may be None, and returns the next. So nothing in it can go stale. For other
    effects, weights or hardware, make another.
    """

    ties: Observed
    effects: Effects = NO_EFFECTS

    @classmethod
    def of(cls, dyads: DyadSum, effects: Effects = NO_EFFECTS) -> Self:
        return cls(Observed(dyads), effects)

    @property
    def dyads(self) -> DyadSum:
        return self.ties.dyads

    def placed(self, placement: Placement) -> Self:
        if placement == self.dyads.placement:
            return self
        return self.of(replace(self.dyads, placement=placement), self.effects)

    @property
    def tolerance(self) -> float:
        """A KKT residual, in standard errors, that rounding lets an optimizer reach."""
        wide = self.dyads.placement.dtype == torch.float64
        return (1e-8 if wide else 2e-6) * max(self.ties.n_edges, 1) ** 0.5

    def evaluate(self, theta: np.ndarray, start: State | None = None, accuracy: float = 0.0) -> State:
        """The value and the gradient, to within ``accuracy`` standard errors or as rounding allows."""
        return self.effects.evaluate(self.ties, theta.copy(), start, accuracy or self.tolerance / 10)

    def point(
        self, theta: np.ndarray, support: np.ndarray | None = None, idle: bool = True
    ) -> tuple[DyadSum, Predictor]:
        """For other sums under known effects: the dyads, merged as in ``DyadSum.merged``, and θ on them."""
        assert isinstance(self.effects, KnownEffects)
        dyads = self.effects.dyads(self.ties, support, idle)
        return dyads, dyads.predictor(theta, self.effects.on(dyads))

    def minibatch(self, theta: np.ndarray, start: State | None, batch: int) -> tuple[float, np.ndarray]:
        return self.effects.minibatch(self.ties, theta, start, batch)

    def metric(self, theta: np.ndarray, start: State | None = None) -> tuple[np.ndarray, State | None]:
        """Each minibatch's information (batches, p, p), as exactly as an optimizer needs it."""
        if isinstance(self.effects, KnownEffects) and np.array_equal(theta, self.ties.null):
            return self._at_null, start
        return self.effects.metric(self.ties, theta.copy(), start)

    @cached_property
    def _at_null(self) -> np.ndarray:
        return self.effects.reference(self.ties)

    @cached_property
    def reference(self) -> np.ndarray:
        """The information at the null model, where every dyad has weight. It is always from float64."""
        wide = self.placed(self.dyads.placement._replace(dtype=torch.float64))
        return wide._at_null.sum(0)

    @cached_property
    def metric_cost(self) -> float:
        return self.effects.metric_cost(self.ties)
