"""The callback that chooses λ."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytorch_lightning as pl

from torchdyad.training.callbacks import LambdaPath
from torchdyad.training.criteria import Criterion
from torchdyad.training.knots import Knots, Solution
from torchdyad.training.module import DyadModule


@dataclass(frozen=True)
class Search:
    """What to choose by, and how exactly.

    Attributes:
        wanted: The key of the records whose least value decides, or the λ to take.
        criterion: What computes that key, if its true minimum between the grid's points is wanted.
        tol: The KKT residual that the chosen point must reach; None to take the points as they are.
    """

    wanted: str | float
    criterion: Criterion | None = None
    tol: float | None = None


class ChooseLambda(LambdaPath):
    """Walks the grid, then searches between its points, and marks the record that it chooses as ``chosen``.

    Each λ of the search is one more record of ``module.path``, marked as ``search``. A later record stands
    in for an earlier one at its λ. Put it after ``InformationCriteria``.
    """

    def __init__(
        self, search: Search, lambdas: Sequence[float] | None = None, n_lambdas: int = 50, end: float = 0.1
    ) -> None:
        super().__init__(lambdas, n_lambdas, end)
        self.search = search
        self.polished = set[float]()
        self._knots: Knots | None = None
        self._next: tuple[float, float, list[float] | None] | None = None

    def on_train_start(self, trainer: pl.Trainer, module: DyadModule) -> None:
        if module.path and len(module.path) >= len(module.grid):
            trainer.should_stop = not self._goes_on(module)

    def on_train_epoch_start(self, trainer: pl.Trainer, module: DyadModule) -> None:
        if self._next:
            (lam, tol, start) = self._next
            self._next = None
            module.grid = [*module.grid, lam]
            module.searching = True
            module.optimizer.settings["tol"] = tol
            if start is not None:
                module.optimizer.start_from(np.array(start))
        super().on_train_epoch_start(trainer, module)

    def on_train_epoch_end(self, trainer: pl.Trainer, module: DyadModule) -> None:
        stopped = trainer.should_stop
        super().on_train_epoch_end(trainer, module)
        if module.record() is not None and len(module.path) >= len(module.grid):
            trainer.should_stop = not self._goes_on(module) or stopped

    def _goes_on(self, module: DyadModule) -> bool:
        """Decide on the next λ, or else make the choice."""
        search = self.search
        records = solved(module.path, module.gradients)
        # Records from the first format of checkpoints have no gradients.
        if (best := self._best(records)) is None or None in module.gradients:
            return False
        lam = best
        (record, _) = records[best]
        if search.tol is not None:
            likelihood = module.likelihood
            likelihood.use_float64()
            start = None if self._knots else record["theta"]
            if search.criterion and not self.polished:
                knots = self._knots = self._knots or _knots(module, search, records, best)
                if start is None and module.path[-1]["converged"]:
                    knots.add(_solution(module, module.path[-1], module.gradients[-1]))
                if (knot := knots.propose()) is not None:
                    # Next to a knot, only an exact solution tells which side it is on.
                    self._next = knot, min(search.tol, likelihood.tolerance), start
                    return True
            if record["kkt"] > search.tol:
                if lam in self.polished:
                    return False
                self.polished.add(lam)
                self._next = lam, search.tol, record["theta"]
                return True
        next(each for each in reversed(module.path) if each["lambda"] == lam)["chosen"] = True
        return False

    def _best(self, records: dict[float, tuple[dict[str, Any], Any]]) -> float | None:
        wanted = self.search.wanted
        if not isinstance(wanted, str):
            return wanted if wanted in records else None
        scores = {lam: each.get(wanted, math.nan) for lam, (each, _) in records.items()}
        return min(
            (lam for lam in scores if not math.isnan(scores[lam])), key=scores.__getitem__, default=None
        )


def solved(path: list[dict[str, Any]], gradients: list[Any]) -> dict[float, tuple[dict[str, Any], Any]]:
    """By λ, its last converged record and gradient. It keeps any scores that only earlier records have."""
    by_lambda: dict[float, tuple[dict[str, Any], Any]] = {}
    for record, gradient in zip(path, gradients, strict=True):
        if record["converged"]:
            old = by_lambda[record["lambda"]][0] if record["lambda"] in by_lambda else {}
            by_lambda[record["lambda"]] = old | record, gradient
    return by_lambda


def _solution(module: DyadModule, record: dict[str, Any], gradient: Any) -> Solution:
    free = module.optimizer.free
    theta = np.array(record["theta"])
    gradient = np.array(gradient)
    return Solution(record["lambda"], theta[free], record["loglik"], gradient[free], record["kkt"])


def _knots(module: DyadModule, search: Search, records: dict, best: float) -> Knots:
    optimizer = module.optimizer
    n_dyads = module.likelihood.n_dyads
    criterion = search.criterion
    assert criterion is not None and search.tol is not None

    def score(loglik: float, nonzero: np.ndarray) -> float:
        support = np.zeros(len(module.weights), bool)
        support[optimizer.free] = nonzero
        return criterion(loglik, module.degrees_of_freedom(support), n_dyads, len(nonzero))

    metric = optimizer.metric_at(np.array(records[best][0]["theta"])[optimizer.free])
    solutions = [_solution(module, *each) for each in records.values()]
    return Knots(solutions, metric, optimizer.penalty, score, search.tol)
