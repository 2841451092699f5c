"""From a default grid to the exact point that a criterion chooses."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from torchdyad.estimation.path import Path
from torchdyad.estimation.problem import Problem
from torchdyad.messages import InputError, unknown
from torchdyad.optim.penalty import PENALTIES, Penalty
from torchdyad.options import FitOptions
from torchdyad.plugins import resolve
from torchdyad.training import Criterion, DyadModule, InformationCriteria, LambdaPath
from torchdyad.training.criteria import CRITERIA, with_parents
from torchdyad.training.knots import Knots, Solution, VisitKnots


@dataclass(frozen=True)
class Rules:
    """What a path was made with, as objects. ``criterion`` is None for cross-validation."""

    criterion: Criterion | None
    penalty: Penalty

    @classmethod
    def of(cls, options: FitOptions) -> "Rules":
        name, known = options.criterion, (*CRITERIA, "cv")
        if isinstance(name, str) and "." not in name and name.lower() not in known:
            raise unknown("criterion", name, known)
        criterion = None if str(name).lower() == "cv" else resolve(name, Criterion, CRITERIA, "criterion")
        return cls(criterion, resolve(options.penalty, Penalty, PENALTIES, "penalty"))

    def scores(self, log: bool = False) -> InformationCriteria:
        own = self.criterion and type(self.criterion) not in CRITERIA.values()
        return InformationCriteria([self.criterion] if self.criterion and own else [], log)


def refined(problem: Problem, path: Path, wanted: str | float, rules: Rules) -> Path:
    """``path`` with rows for the true minimum of a criterion and for its rivals, and the chosen row exact.

    Given values of λ stay as they are. For cross-validation or one λ, that row is only polished.
    """
    row = path.best_row(wanted)
    if path.gradients is None or wanted in path.searched:
        return path
    problem.use(path.covariance)
    scores = rules.scores()
    solve = partial(
        problem.solve,
        "search",
        penalty=rules.penalty,
        weights=path.weights,
        start=path.thetas[row],
        max_iter=problem.options.max_iter,
        parents=path.parents,
    )
    criterion = {each.name: each for each in scores.criteria}.get(str(wanted))
    if criterion and problem.options.refine:
        knots = _knots(problem, path, row, criterion, rules.penalty)
        if (first := knots.propose()) is not None:
            # Next to a knot, only an exact solution tells which side it is on.
            tol = min(problem.tolerance, problem.likelihood.tolerance)
            path = _merged(path, solve([scores, VisitKnots(knots, first)], tol=tol), criterion.name)
        path = replace(path, searched=[*path.searched, criterion.name])
    while path.table["kkt"][row := path.best_row(wanted)] > problem.tolerance:
        lam = path.table["lambda"][row]
        module = solve([scores, LambdaPath([lam])], start=path.thetas[row], tol=problem.tolerance)
        if not module.path[0]["converged"]:
            raise InputError(f"The fit did not converge at the chosen λ = {lam:.4g}. Raise max_iter or tol.")
        path = _merged(path, module, None)
    return path


def _knots(problem: Problem, path: Path, best: int, criterion: Criterion, penalty: Penalty) -> Knots:
    assert path.gradients is not None
    free, table, likelihood = np.isfinite(path.weights), path.table, problem.likelihood
    solutions = [
        Solution(lam, path.thetas[row, free], loglik, path.gradients[row, free], kkt)
        for row, lam, loglik, kkt in table.loc[table["converged"], ["lambda", "loglik", "kkt"]].itertuples()
    ]
    return Knots(
        solutions,
        problem.metric(path.thetas[best])[np.ix_(free, free)],
        penalty.bind(path.weights[free], np.array(problem.model.terms.groups)[free]),
        partial(_score, criterion, likelihood.n_dyads, free, path.parents),
        problem.tolerance,
    )


def _score(
    criterion: Criterion,
    n_dyads: int,
    free: np.ndarray,
    parents: np.ndarray | None,
    loglik: float,
    nonzero: np.ndarray,
) -> float:
    support = free.copy()
    support[free] = nonzero
    return criterion(loglik, int(np.count_nonzero(with_parents(support, parents))), n_dyads, len(nonzero))


def _merged(path: Path, module: DyadModule, criterion: str | None) -> Path:
    """The module's solutions replace the rows at their λ. Of the others, the criterion's contenders stay."""
    assert path.gradients is not None
    rows = {
        record["lambda"]: (record, theta, gradient)
        for record, theta, gradient in zip(
            path.table.to_dict("records"), path.thetas, path.gradients, strict=True
        )
    }
    kept = set(rows)
    for record, gradient in zip(module.path, module.gradients, strict=True):
        if record["converged"]:
            old = rows[record["lambda"]][0] if record["lambda"] in rows else {}
            rows[record["lambda"]] = old | record, record["theta"], gradient

    def among(lambdas: Iterable[float]) -> Path:
        records, thetas, gradients = zip(*(rows[lam] for lam in sorted(lambdas, reverse=True)), strict=True)
        table = pd.DataFrame(records, columns=path.table.columns)
        return replace(path, table=table, thetas=np.array(thetas), gradients=np.array(gradients))

    whole = among(rows)
    return among({*kept, *whole.table["lambda"][whole.contenders(criterion)]}) if criterion else whole
