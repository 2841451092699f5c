"""The loss as the optimizers meet it."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchdyad.engine.latent.effects import Effects, KnownEffects, State
from torchdyad.engine.loss import Loss
from torchdyad.engine.sums.dyads import Placement
from torchdyad.engine.sums.information import information, stride_of


class LossObjective:
    """A loss as a ``torchdyad.optim.Objective``. It keeps the last state, to start the next call from."""

    def __init__(self, loss: Loss, state: State | None = None) -> None:
        self._loss = loss
        self.state = state
        self.model = loss.dyads.model
        self.network = loss.dyads.network
        self.batches = loss.dyads.batches
        self._made_by: Loss | None = None
        self._matrices: dict[str, tuple[Loss, bytes, np.ndarray]] = {}

    def __getstate__(self) -> dict[str, Any]:
        """A spawned process may have another device."""
        return self.__dict__ | {"state": None, "_made_by": None}

    @property
    def loss(self) -> Loss:
        return self._loss

    def use(self, effects: Effects) -> None:
        """Go on with other effects of the same kind."""
        self._loss = replace(self.loss, effects=effects)

    def place(
        self, device: torch.device, dtype: torch.dtype | None = None, rank: int = 0, ranks: int = 1
    ) -> None:
        """Work on ``device``, and on this rank's share of the tiles. Sums are then all-reduced."""
        old = self.loss.dyads.placement
        self._loss = self.loss.placed(Placement(device, dtype or old.dtype, rank, ranks))
        self.state = self.state if (device, ranks) == (old.device, old.ranks) else None
        self.model.to(device)

    def use_float64(self) -> None:
        """Go on in full precision, in the same place."""
        placement = self.loss.dyads.placement
        self.place(placement.device, torch.float64, placement.rank, placement.ranks)

    def minimize_effects(self, theta: np.ndarray, accuracy: float) -> float:
        """Make ``state`` that at θ, to within ``accuracy`` standard errors. Returns its error."""
        if not self._is_at(theta) or self.state.error > accuracy:  # type: ignore[union-attr]
            loss = self.loss
            self.state = loss.evaluate(theta, self.state, accuracy)
            self._made_by = loss
        assert self.state is not None
        return self.state.error

    def state_at(self, theta: np.ndarray, accuracy: float = math.inf) -> Any:
        self.minimize_effects(theta, accuracy)
        return self.state

    def _is_at(self, theta: np.ndarray) -> bool:
        return (
            self.state is not None and self._made_by is self.loss and np.array_equal(self.state.theta, theta)
        )

    def evaluate(self, theta: np.ndarray, batch: int | None = None) -> tuple[float, np.ndarray]:
        """−L and its gradient, or one minibatch's part of them."""
        theta = np.asarray(theta, float)
        if batch is None:
            state = self.state_at(theta, self.tolerance / 10)
            return float(state.values.sum()), state.gradients.sum(0)
        if self.state is not None and self._is_at(theta):
            return float(self.state.values[batch]), self.state.gradients[batch].copy()
        return self.loss.minibatch(theta, self.state, batch)

    def metric(self, theta: np.ndarray, batch: int | None = None) -> np.ndarray:
        """``curvature``, as exactly as an optimizer needs it."""
        loss = self.loss
        theta = np.asarray(theta, float)
        if self._matrices.get("metric", (None, b""))[:2] != (loss, theta.tobytes()):
            parts, state = loss.metric(theta, self.state)
            if state is not self.state:
                self.state = state
                self._made_by = loss
            self._matrices["metric"] = loss, theta.tobytes(), parts
        parts = self._matrices["metric"][2]
        return parts.sum(0) if batch is None else parts[batch]

    def curvature(self, theta: np.ndarray, batch: int | None = None) -> np.ndarray:
        """The Fisher information (p, p), which is the Hessian of −L; or one minibatch's part of it."""
        effects = self.loss.effects
        if not isinstance(effects, KnownEffects) or stride_of(dyads := effects.dyads(self.loss.ties)) == 1:
            return self.metric(theta, batch)
        return information(dyads, theta, effects.on(dyads), batch)

    def information_of(self, theta: np.ndarray, support: np.ndarray) -> np.ndarray:
        """``curvature`` for known effects, of which only the terms in ``support`` are needed."""
        loss = self.loss
        key = theta.tobytes() + support.tobytes()
        assert isinstance(loss.effects, KnownEffects)
        dyads = loss.effects.dyads(loss.ties, support | (theta != 0), idle=False)
        if not loss.dyads.regroups:
            return self.curvature(theta)
        if self._matrices.get("support", (None, b""))[:2] != (loss, key):
            self._matrices["support"] = loss, key, information(dyads, theta, loss.effects.on(dyads))
        return self._matrices["support"][2]

    @property
    def n_dyads(self) -> int:
        return self.loss.dyads.n_dyads

    @property
    def n_edges(self) -> int:
        return self.loss.ties.n_edges

    @property
    def statistics(self) -> np.ndarray:
        """s(x), the only way in which the ties enter."""
        return self.loss.ties.statistics

    @property
    def exponential(self) -> np.ndarray | None:
        """(p,) the words of a large vocabulary. The few pairs that share one are almost never tied."""
        basis = self.loss.dyads.basis
        return basis.counts_shared if basis.has_rare_factors else None

    @property
    def spreads(self) -> np.ndarray | None:
        """(p,) for counts, whose means have no ceiling: a typical difference in each term."""
        return None if self.loss.dyads.family.binary else self.model.terms.spreads

    @property
    def null(self) -> np.ndarray:
        """The MLE with edges and reciprocity alone."""
        return self.loss.ties.null

    @property
    def reference(self) -> np.ndarray:
        return self.loss.reference

    @property
    def tolerance(self) -> float:
        return self.loss.tolerance

    @property
    def resolution(self) -> float:
        return self.loss.dyads.placement.resolution

    @property
    def curvature_cost(self) -> float:
        return self.loss.metric_cost
