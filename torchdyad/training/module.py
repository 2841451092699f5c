"""The LightningModule that optimises θ, and the data module of tiles that feeds it."""

from collections.abc import Sequence
from functools import partial
from types import SimpleNamespace
from typing import Any, Literal

import numpy as np
import pytorch_lightning as pl
import torch
from numpy.typing import ArrayLike

from torchdyad.engine.objective import LossObjective
from torchdyad.messages import require_format, unknown
from torchdyad.model.module import DyadModel
from torchdyad.optim import Penalty, ProximalMinibatch, ProximalNewton
from torchdyad.optim.proximal import ProximalOptimizer
from torchdyad.optim.sketched import Sketched, Surrogate
from torchdyad.training.criteria import degrees_of_freedom, with_parents

FORMAT = 4
SOLVERS: dict[str, type[ProximalOptimizer]] = {"newton": ProximalNewton, "minibatch": ProximalMinibatch}


class DyadDataModule(pl.LightningDataModule):
    """Deals a likelihood's tiles into minibatches.

    A batch is only its number: the tiles are made on the device, and each rank takes its share of every
    batch.
    """

    def __init__(self, likelihood: LossObjective) -> None:
        super().__init__()
        self.likelihood = likelihood

    def train_dataloader(self) -> list[int]:
        return list(range(self.likelihood.batches))


class DyadModule(pl.LightningModule):
    """Minimises −L(θ) + λ · penalty(θ). ``LambdaPath`` sets λ and ends the training.

    Args:
        solver: ``newton`` steps on all dyads at once; ``minibatch`` on each minibatch.
        weights: (p,) penalty weights: 0 leaves a term unpenalised, and inf holds it at zero.
            By default 0 for ``edges`` and 1 for the rest.
        start: (p,) where θ starts. By default at the model with edges alone.
        tol: The KKT residual that counts as converged. By default the likelihood's ``tolerance``.
        parents: (k, 2) products and their parents, which then count in DF with them.
        surrogate: A cheap stand-in for the likelihood, on which the solver finds its steps.
        sandwich: (2, p, p) for a pseudo-likelihood, its information and the variance of its score.

    Attributes:
        path: A record for each finished λ: lambda, df, loglik, kkt, converged, iterations and theta.
        gradients: For each record, the gradient of −L.
        grid: The values of λ to visit.
        searching: Whether the grid is done, so that further records are marked as ``search``.
        held: Whether a callback has more to do at this λ, so that it is not finished even if θ is.
    """

    def __init__(
        self,
        model: DyadModel,
        solver: Literal["newton", "minibatch"] = "newton",
        penalty: Penalty | None = None,
        weights: ArrayLike | None = None,
        start: ArrayLike | None = None,
        tol: float | None = None,
        max_iter: int = 200,
        parents: np.ndarray | None = None,
        surrogate: Surrogate | None = None,
        sandwich: np.ndarray | None = None,
    ) -> None:
        super().__init__()
        if solver not in SOLVERS:
            raise unknown("solver", solver, SOLVERS)
        self.automatic_optimization = False
        self.model = model
        self.solver = solver
        self.penalty = penalty
        self.start = start
        self.weights = np.array(model.terms.intercepts == 0 if weights is None else weights, dtype=float)
        self.weights[model.terms.offsets] = np.inf
        self.tol = tol
        self.max_iter = max_iter
        self.parents = parents
        self.surrogate = surrogate
        self.sandwich = sandwich
        self.path: list[dict[str, Any]] = []
        self.gradients: list[list[float] | None] = []
        self.grid: list[float] = []
        self.held = False
        self.searching = False
        self._steps = 0
        self._recorded = -1
        self._own: tuple[LossObjective, ProximalOptimizer] | None = None

    @property
    def likelihood(self) -> LossObjective:
        return self._own[0] if self._own else self.trainer.datamodule.likelihood  # type: ignore[attr-defined]

    @property
    def optimizer(self) -> ProximalOptimizer:
        return self._own[1] if self._own else self.trainer.optimizers[0]  # type: ignore[return-value]

    def configure_optimizers(self) -> ProximalOptimizer:
        self.likelihood.place(self.device, rank=self.global_rank, ranks=self.trainer.world_size)
        return self._optimizer_for(self.likelihood)

    def _optimizer_for(self, likelihood: LossObjective) -> ProximalOptimizer:
        start = likelihood.null if self.start is None else np.asarray(self.start, dtype=float)
        self.model.theta.data.copy_(torch.tensor(start))
        kind: Any = SOLVERS[self.solver]
        if self.surrogate is not None:
            kind = partial(Sketched, surrogate=self.surrogate, kind=kind)
        return kind(
            [self.model.theta],
            likelihood,
            penalty=self.penalty,
            weights=self.weights,
            groups=self.model.terms.groups,
            reference=likelihood.reference,
            tol=self.tol or likelihood.tolerance,
            max_iter=self.max_iter,
            held=self.model.terms.fixed,
        )

    def training_step(self, batch: int) -> None:
        optimizer: Any = self.optimizer if self._own else self.optimizers()
        optimizer.step(**({"batch": batch} if self.solver == "minibatch" and self.surrogate is None else {}))
        self._steps += 1

    def run_without_trainer(self, likelihood: Any, callbacks: Sequence[pl.Callback]) -> None:
        """Call the hooks that a Trainer would, without the cost of one, wherever ``likelihood`` is placed.

        That is a ``LossObjective``, or a ``Quadratic`` that stands in for one.
        """
        self._own = likelihood, self._optimizer_for(likelihood)
        loop: Any = SimpleNamespace(should_stop=False, is_global_zero=True)

        def call(hook: str, *arguments: str) -> None:
            for callback in callbacks:
                getattr(callback, hook)(loop, self, *arguments)

        try:
            call("on_train_start")
            while not loop.should_stop:
                call("on_train_epoch_start")
                for batch in range(likelihood.batches):
                    self.training_step(batch)
                call("on_train_epoch_end")
        finally:
            call("teardown", "fit")

    def degrees_of_freedom(self, nonzero: ArrayLike) -> Any:
        """What the criteria count for a θ with these (p,) non-zero entries."""
        support = with_parents((np.asarray(nonzero) != 0) & np.isfinite(self.weights), self.parents)
        return degrees_of_freedom(support, self.sandwich)

    def record(self) -> dict[str, Any] | None:
        """At the end of an epoch that finished a λ, its entry in ``path``; otherwise None."""
        optimizer = self.optimizer
        if self._recorded != self._steps:
            if self.held or not optimizer.finished:
                return None
            if not self.grid:
                optimizer.settings["lam"] = optimizer.largest_lambda()
            theta = optimizer.expanded(optimizer.snapshot.theta)
            self._recorded = self._steps
            self.gradients.append(optimizer.expanded(optimizer.snapshot.gradients.sum(0)).tolist())
            self.path.append(
                {
                    "lambda": float(optimizer.settings["lam"]),
                    "df": int(with_parents((theta != 0) & np.isfinite(self.weights), self.parents).sum()),
                    "loglik": -float(optimizer.snapshot.value) - getattr(self.likelihood.state, "rest", 0.0),
                    "kkt": float(optimizer.kkt),
                    "converged": bool(optimizer.converged),
                    "iterations": optimizer.iterations,
                    "theta": theta.tolist(),
                }
                | ({"search": True} if self.searching else {})
            )
        return self.path[-1]

    def get_extra_state(self) -> dict[str, Any]:
        """The path travels in the state dict: into checkpoints, and back from spawned processes."""
        return {"format": FORMAT, "path": self.path, "grid": self.grid, "gradients": self.gradients}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        require_format(state, FORMAT, "The checkpoint")
        self.path = state["path"]
        self.grid = state["grid"]
        self.gradients = state["gradients"] if state["format"] > 1 else [None] * len(self.path)
