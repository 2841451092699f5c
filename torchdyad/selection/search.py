"""From a default grid to the exact point that a criterion chooses."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from torchdyad.fitting.problem import Problem
from torchdyad.messages import InputError, unknown
from torchdyad.optim.penalty import PENALTIES, Penalty
from torchdyad.options import FitOptions
from torchdyad.selection.path import Path
from torchdyad.support.plugins import resolve
from torchdyad.training import Criterion, DyadModule, InformationCriteria
from torchdyad.training.choice import ChooseLambda, Search, solved
from torchdyad.training.criteria import CRITERIA

HELD_OUT = ("cv", "validation")
"""The criteria that are no function of L."""


@dataclass(frozen=True)
class Rules:
    """What a path was made with, as objects. ``criterion`` is None for those that score held-out dyads."""

    criterion: Criterion | None
    penalty: Penalty

    @classmethod
    def of(cls, options: FitOptions) -> "Rules":
        name = options.criterion
        known = (*CRITERIA, *HELD_OUT)
        if isinstance(name, str) and "." not in name and name.lower() not in known:
            raise unknown("criterion", name, known)
        criterion = None if str(name).lower() in HELD_OUT else resolve(name, Criterion, CRITERIA, "criterion")
        return cls(criterion, resolve(options.penalty, Penalty, PENALTIES, "penalty"))

    def scores(self, log: bool = False) -> InformationCriteria:
        own = self.criterion and type(self.criterion) not in CRITERIA.values()
        return InformationCriteria([self.criterion] if self.criterion and own else [], log)

    def search(self, problem: Problem, wanted: str | float, searched: Sequence[str] = ()) -> Search:
        """How to choose by a criterion, or at a λ, on a default grid."""
        known = {each.name: each for each in self.scores().criteria}
        criterion = known.get(str(wanted)) if problem.options.refine and wanted not in searched else None
        return Search(wanted, criterion, problem.tolerance)


def refined(problem: Problem, path: Path, wanted: str | float, rules: Rules) -> Path:
    """``path`` with rows for the true minimum of a criterion and for its rivals, and the chosen row exact.

    This is for a choice that was not made along with the path. Given values of λ stay as they are. For
    cross-validation or one λ, that row is only polished.
    """
    row = path.best_row(wanted)
    search = rules.search(
        problem, wanted if isinstance(wanted, str) else path.table["lambda"][row], path.searched
    )
    if path.gradients is None or (not search.criterion and path.table["kkt"][row] <= problem.tolerance):
        return path
    module = problem.solve(
        "search",
        [rules.scores(), ChooseLambda(search)],
        path.variances,
        known=path.records(),
        penalty=rules.penalty,
        weights=path.weights,
        start=path.thetas[row],
        max_iter=problem.options.max_iter,
        parents=path.parents,
        sandwich=path.sandwich,
    )
    if not any("chosen" in record for record in module.path):
        lam = module.path[-1]["lambda"]
        raise InputError(f"The fit did not converge at the chosen λ = {lam:.4g}. Raise max_iter or tol.")
    return with_search(path, module, search)


def with_search(path: Path, module: DyadModule, search: Search) -> Path:
    """The module's solutions replace the rows at their λ. Of the others, the criterion's contenders stay."""
    finished = search.criterion and any("chosen" in record for record in module.path)
    if finished:
        path = replace(path, searched=[*path.searched, str(search.wanted)])
    if not any("search" in record for record in module.path):
        return path
    grid = {record["lambda"]: (record, gradient) for record, gradient in zip(*path.records(), strict=True)}
    rows = grid | solved(module.path, module.gradients)

    def among(lambdas: Iterable[float]) -> Path:
        records, gradients = zip(*(rows[lam] for lam in sorted(lambdas, reverse=True)), strict=True)
        table = pd.DataFrame(records, columns=path.table.columns)
        thetas = [each["theta"] for each in records]
        return replace(path, table=table, thetas=np.array(thetas), gradients=np.array(gradients))

    whole = among(rows)
    if search.criterion:
        return among({*grid, *whole.table["lambda"][whole.contenders(str(search.wanted))]})
    return whole
