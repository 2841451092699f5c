"""One point of a path, with its standard errors."""

from dataclasses import dataclass

import numpy as np

from torchdyad.estimation.path import Path
from torchdyad.estimation.problem import Problem
from torchdyad.estimation.stages import shares
from torchdyad.inference.covariance import covariance_of, degree_dispersion
from torchdyad.inference.node_effects import NodeEffects
from torchdyad.inference.scoring import held_out_scores
from torchdyad.messages import InputError, listing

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


def choose(problem: Problem, path: Path, criterion: str | float, refit: bool, cov_type: str) -> Choice:
    row, names, notices = path.best_row(criterion), problem.names, []
    theta, loglik = path.thetas[row], float(path.table["loglik"][row])
    unpenalized = path.table["lambda"][row] == 0
    support = path.support(row)
    infinite = np.where(unpenalized, path.separation.signs, 0)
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
                f"The refit has no finite estimate for {listing(names[unsure], None)}. refit=False gives "
                "finite, shrunken values."
            )
    elif unsure.any() and not unpenalized:
        notices.append(
            f"The data set no bound on {listing(names[unsure], None)}. "
            "Only the penalty keeps such a term finite, so it has no interval."
        )
    unsure |= infinite != 0

    covariance, effects = covariance_of(problem, theta, support, cov_type)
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
    elif (dispersion := degree_dispersion(problem.likelihood, theta)) > _OVERDISPERSED:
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
