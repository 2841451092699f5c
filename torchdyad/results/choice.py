"""One point of a path, with its standard errors."""

from dataclasses import dataclass

import numpy as np

from torchdyad.estimation.path import Path, shares
from torchdyad.estimation.problem import Problem
from torchdyad.messages import InputError, listing, unknown
from torchdyad.results import inference
from torchdyad.results.node_effects import NodeEffects
from torchdyad.results.scoring import held_out_scores

_NOT_CRITERIA = ("lambda", "df", "loglik", "kkt", "converged")
_OVERDISPERSED = 2.0


@dataclass(frozen=True)
class Choice:
    """The estimates that a fit reports.

    Attributes:
        criterion: What chose the row; empty if the user named λ.
        theta: (p,), finite.
        infinite: (p,) ±1 where the estimate is infinite, else 0.
        covariance: (p, p), NaN for terms without a standard error.
        effects: The nodes' random effects, if the model has them.
    """

    criterion: str
    row: int
    refit: bool
    cov_type: str
    theta: np.ndarray
    infinite: np.ndarray
    covariance: np.ndarray
    loglik: float
    held_out: dict[str, float] | None
    notices: list[str]
    effects: NodeEffects | None = None


def criteria(path: Path) -> list[str]:
    return [name for name in path.table.columns if name not in _NOT_CRITERIA]


def best_row(path: Path, criterion: str | float) -> int:
    """The converged row with the least score, or the one at a given λ."""
    table = path.table
    if not isinstance(criterion, str):
        rows = np.flatnonzero(np.isclose(table["lambda"], criterion, rtol=1e-9, atol=0))
        if not len(rows):
            raise InputError(
                f"λ = {criterion} is not on the path. Take a value from fit.path, "
                "or fit again with `lambdas`."
            )
        scores = table["kkt"].iloc[rows]
    elif criterion in criteria(path):
        scores = table[criterion]
    else:
        raise unknown("criterion on this path", criterion, criteria(path))
    scores = scores[table["converged"]].dropna()
    if scores.empty:
        raise InputError(
            f"The fit did not converge (KKT residual {table['kkt'].min():.1e} at best), "
            "so it has no estimates. Raise max_iter or tol."
        )
    return int(scores.idxmin())


def choose(problem: Problem, path: Path, criterion: str | float, refit: bool, cov_type: str) -> Choice:
    row, names, notices = best_row(path, criterion), problem.names, []
    theta, loglik = path.thetas[row], float(path.table["loglik"][row])
    unpenalized = path.table["lambda"][row] == 0
    support = np.isfinite(path.weights) if unpenalized else theta != 0
    infinite = path.separation.signs * unpenalized
    unsure = path.separation.within(support)
    problem.use(path.covariance)
    if refit and not unpenalized and support.any():
        found = problem.maximum_likelihood("refit", support, start=theta)
        if not found.converged:
            raise InputError("The refit did not converge. Raise max_iter, or set refit=False.")
        theta, loglik, infinite = found.theta, found.loglik, found.separation.signs
        unsure = infinite != 0
        problem.use(found.covariance)
        if unsure.any():
            notices.append(
                f"The refit is infinite for {listing(names[unsure], None)}. refit=False gives finite, "
                "shrunken values."
            )
    elif unsure.any() and not unpenalized:
        notices.append(
            f"The data set no bound on {listing(names[unsure], None)}. "
            "Only the penalty keeps such a term finite, so it has no interval."
        )
    unsure |= infinite != 0

    covariance, effects = inference.covariance(problem, theta, support, cov_type)
    negative = support & ~unsure & ~(covariance.diagonal() > 0)
    if negative.any():
        notices.append(
            f"The dyadic variance of {listing(names[negative], None)} is negative, "
            "as happens in small networks, so there is no interval. Use cov_type='model'."
        )
    blank = ~support | unsure | negative
    covariance[blank] = covariance[:, blank] = np.nan
    if effects:
        notices += effects.notices(problem.network)
    elif (dispersion := inference.degree_dispersion(problem.likelihood, theta)) > _OVERDISPERSED:
        narrow = " and the intervals are too narrow" * (cov_type == "model")
        notices.append(
            f"Degrees vary {dispersion:.1f} times as much as the model allows, so selected terms may be "
            f"spurious{narrow}. Fit with random_effects=True"
            + ("; cov_type='dyadic' widens the intervals, but mends nothing else." if narrow else ".")
        )

    share = shares(problem.options, False).get("holdout")
    held_out = (
        None
        if share is None
        else held_out_scores(problem.given(effects.modes if effects else None, share), theta)
    )
    name = criterion if isinstance(criterion, str) else ""
    return Choice(name, row, refit, cov_type, theta, infinite, covariance, loglik, held_out, notices, effects)
