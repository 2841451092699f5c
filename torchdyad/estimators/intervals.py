"""Which terms get an interval, and notices on those that do not."""

from dataclasses import dataclass

import numpy as np

from torchdyad.estimators.base import Request
from torchdyad.estimators.covariance import Uncertainty
from torchdyad.estimators.point import Point
from torchdyad.fitting.maximum import maximum_likelihood
from torchdyad.fitting.problem import Problem
from torchdyad.messages import Message, listing

_FEW_BLOCKS = 20
# A term may be separated if a typical difference in it has an effect with a variance above this.
_SUSPECT_VARIANCE = 0.15


@dataclass(frozen=True, kw_only=True)
class Intervals:
    """The covariance as it is reported.

    Attributes:
        covariance: (p, p), NaN for the terms without an interval. A decay is in its own unit.
        sampling_error: (p,) the part of each standard error that a sample of dyads adds, if any.
        unbounded: (p,) the terms on which the data set no bound.
    """

    covariance: np.ndarray
    sampling_error: np.ndarray | None
    unbounded: np.ndarray
    notices: list[Message]


def intervals_of(request: Request, point: Point, spread: Uncertainty, cov_type: str) -> Intervals:
    problem = point.problem
    names = point.problem.names
    covariance = spread.covariance.copy()
    notices = []
    unbounded = point.unbounded
    if not request.unpenalised:
        if not request.path.separation.complete:
            unbounded = unbounded | _separated(point, covariance)
        if unbounded.any():
            text = (
                f"The data set no bound on {listing(names[unbounded], None)}. "
                "Only the penalty keeps such a term finite, so it has no interval."
            )
            notices.append(Message("unbounded", text, names[unbounded]))
    unbounded = unbounded | (point.infinite != 0)

    unknown = point.support & ~unbounded & ~(covariance.diagonal() > 0)
    if cov_type == "block":
        unknown |= point.support & _of_single_blocks(problem)
        notices += _clustering_notices(problem, unknown)
    elif unknown.any():
        text = (
            f"The dyadic variance of {listing(names[unknown], None)} is negative, "
            "as happens in small networks, so there is no interval. Use cov_type='model'."
        )
        notices.append(Message("negative_variance", text, names[unknown]))
    blank = ~point.support | unbounded | unknown
    covariance[blank] = np.nan
    covariance[:, blank] = np.nan
    for k in problem.terms.decays:
        # The slope's coefficient is the change in the decay times the coefficient of its term.
        covariance[k] /= point.theta[k - 1] or np.nan
        covariance[:, k] /= point.theta[k - 1] or np.nan

    sampling_error = None
    if spread.sampling is not None:
        sampling_error = np.where(blank, np.nan, np.sqrt(np.maximum(spread.sampling.diagonal(), 0)))
        noisy = names[sampling_error**2 > covariance.diagonal() / 3]
        if len(noisy):
            text = (
                f"Much of the uncertainty of {listing(noisy, 30)} comes from the sample of dyads. Raise "
                "`partners`."
            )
            notices.append(Message("sampling_dominates", text, noisy))
    return Intervals(
        covariance=covariance, sampling_error=sampling_error, unbounded=unbounded, notices=notices
    )


def _separated(point: Point, covariance: np.ndarray) -> np.ndarray:
    """(p,) the selected terms without a finite MLE, which a costly pilot may not have found."""
    problem = point.problem
    suspect = (
        point.support & ~point.unbounded & (covariance.diagonal() * problem.spreads**2 > _SUSPECT_VARIANCE)
    )
    if not suspect.any():
        return suspect
    maximum = maximum_likelihood(
        problem.plain, "check", point.support, {}, point.theta, limit=False, polish=False
    )
    return maximum.separation.signs != 0


def _of_single_blocks(problem: Problem) -> np.ndarray:
    """(p,) the terms that one block alone decides.

    Its score is then zero, so clustering tells nothing of them.
    """
    blocks = problem.network.persons.blocks
    return np.array([term.role == "block" and term.subject == blocks for term in problem.terms.entries])


def _clustering_notices(problem: Problem, without_interval: np.ndarray) -> list[Message]:
    notices = []
    n_blocks = int(problem.network.persons.block_codes.max()) + 1
    if n_blocks < _FEW_BLOCKS:
        text = (
            f"With only {n_blocks} blocks, errors that are clustered by block are too small. Compare "
            "cov_type='dyadic'."
        )
        notices.append(Message("few_clusters", text))
    if without_interval.any():
        names = problem.names[without_interval]
        text = f"Clustering by block gives no interval for {listing(names)}, which single blocks decide."
        notices.append(Message("single_block_terms", text, names))
    return notices
