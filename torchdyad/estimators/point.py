"""The point estimate of a sum over dyads: a row of the path, or the refit of its terms."""

from dataclasses import dataclass, replace

import numpy as np

from torchdyad.estimators.base import Request
from torchdyad.fitting.decays import best_decays
from torchdyad.fitting.maximum import maximum_likelihood
from torchdyad.fitting.problem import Problem
from torchdyad.messages import InputError, Message, listing, serious
from torchdyad.model.parameters import Variances


@dataclass(frozen=True, kw_only=True)
class Point:
    """Estimates without their errors.

    Attributes:
        problem: That of the request, at any decays that were estimated again.
        theta: (p,), all finite. The entry of a decay is the coefficient of its slope.
        support, infinite: As in ``Estimate``.
        unbounded: (p,) the terms on which the data set no bound.
    """

    problem: Problem
    theta: np.ndarray
    variances: Variances
    loglik: float
    support: np.ndarray
    infinite: np.ndarray
    unbounded: np.ndarray
    notices: list[Message]


def point_of(request: Request) -> Point:
    path = request.path
    problem = request.problem
    support = request.support
    is_mle = request.lam == 0 and request.terms is None and not path.decays
    theta = path.thetas[request.row]
    on_path = Point(
        problem=problem,
        theta=np.where(support | problem.terms.offsets, theta, 0),
        variances=path.variances,
        loglik=float(path.table["loglik"][request.row]),
        support=support,
        infinite=np.where(is_mle, path.separation.signs, 0),
        unbounded=path.separation.within(support),
        notices=[],
    )
    if not request.unpenalised:
        return _with_parents(on_path, request)
    if is_mle or not support.any():
        return on_path
    return _refitted(_with_best_decays(on_path) if path.decays else on_path)


def _with_best_decays(point: Point) -> Point:
    profiled = best_decays(point.problem, point.support, point.variances, point.theta)
    return replace(
        point, problem=profiled.problem, support=point.support | profiled.estimated, notices=profiled.notices
    )


def _refitted(point: Point) -> Point:
    """The unpenalised maximum over the same terms."""
    maximum = maximum_likelihood(point.problem, "refit", point.support, point.variances, point.theta)
    if not maximum.converged:
        raise InputError("The refit did not converge. Raise max_iter, or set refit=False.")
    infinite = maximum.separation.signs
    notices = list(point.notices)
    if infinite.any():
        names = point.problem.names[infinite != 0]
        text = (
            f"The refit has no finite estimate for {listing(names, None)}. refit=False gives finite, "
            "shrunken values."
        )
        notices.append(serious("infinite_refit", text, names))
    return replace(
        point,
        theta=maximum.theta,
        variances=maximum.variances,
        loglik=maximum.loglik,
        infinite=infinite,
        unbounded=infinite != 0,
        notices=notices,
    )


def _with_parents(point: Point, request: Request) -> Point:
    """A shrunken fit in which the parents of products that the lasso left out come in without a penalty."""
    left_out = point.support & (point.theta == 0)
    if not left_out.any():
        return point
    weights = np.where(point.support, request.path.weights * request.lam, np.inf)
    weights[left_out] = 0
    penalty = request.rules.penalty if request.rules else None
    optimum = point.problem.optimum(
        "parents", weights, point.variances, penalty, point.theta, hold_variances=True
    )
    if not optimum.converged:
        raise InputError("The fit with the products' parents did not converge. Raise max_iter.")
    support = request.path.support_of(optimum.theta, request.lam)
    return replace(point, theta=optimum.theta, loglik=optimum.loglik, support=support)
