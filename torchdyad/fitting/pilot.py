"""The pilot estimate, and the adaptive weights that come from it."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from torchdyad.fitting.focus import always_estimated
from torchdyad.fitting.maximum import ROUGH, evident_separation, maximum_likelihood
from torchdyad.fitting.pilot_notices import pilot_notices
from torchdyad.fitting.problem import Optimum, Problem
from torchdyad.fitting.sandwich import at_least, sandwich
from torchdyad.messages import InputError, Message, count, listing, note, unknown
from torchdyad.model.parameters import Variances
from torchdyad.optim.penalty import Ridge

# The ridge acts like a normal prior with this SD on the effect of a typical difference in a term.
_PRIOR_SD = 2.5
# The weight of a term whose pilot estimate is zero. It is finite, so that the term is free at λ = 0.
_GREATEST_WEIGHT = 1e100


@dataclass(frozen=True, kw_only=True)
class Pilot:
    """The fit of all candidates that comes before the path.

    Attributes:
        mle: The unpenalised fit.
        theta: The estimate that the weights come from: the MLE, or else a weak ridge fit.
        variances: Those of the random effects, which the path holds fixed.
        sandwich: As in ``Path``, where L overstates the evidence.
    """

    mle: Optimum
    theta: np.ndarray
    weights: np.ndarray
    variances: Variances
    sandwich: np.ndarray | None
    notices: list[Message]


def fit_pilot(problem: Problem, variances: Variances, start: np.ndarray | None = None) -> Pilot:
    """The pilot of a problem. Its search begins at ``start`` and ``variances``, where those are given."""
    options = problem.options
    usable = problem.usable
    given_weights = own_weights(problem)
    lambdas = options.lambdas or [1.0]
    ends_at_mle = 0 in lambdas
    _require_spare_units(problem)
    mle = None if ends_at_mle else evident_separation(problem, usable)
    if mle is None:
        mle = maximum_likelihood(problem, "pilot", usable, variances, start, ends_at_mle, not problem.costly)
    notices = pilot_notices(problem, mle.separation)

    theta = mle.theta
    variances = mle.variances or variances
    is_adaptive = bool((np.isnan(given_weights) & usable).any())
    if max(lambdas) > 0:
        _require_finite(problem, usable & (given_weights == 0), mle)
        fault = _why_unreliable(problem, mle)
        if fault and (is_adaptive or problem.mixed):
            ridge = _ridge_fit(problem, variances, start)
            theta = ridge.theta
            uses = ["the adaptive weights"] if is_adaptive else []
            # A path that ends at the MLE keeps that fit's variances.
            if problem.mixed and not (ends_at_mle and mle.converged):
                variances = ridge.variances
                uses.append("the SDs of the random effects")
            if uses:
                text = f"The MLE {fault}, so {' and '.join(uses)} come from a weak ridge fit."
                if problem.mixed and problem.terms.dependent.any() and options.estimate != "pseudo":
                    text += " Where MCMC follows, it estimates the SDs anew."
                notices.append(note("ridge_pilot", text))
    elif problem.mixed and not mle.converged:
        raise InputError(
            "The covariance of the random effects did not converge. Name fewer terms, or leave out "
            f"{'random_effects' if options.random_effects else 'block_effects'}."
        )
    return Pilot(
        mle=mle,
        theta=theta,
        weights=adaptive_weights(problem, theta),
        variances=variances,
        sandwich=_sandwich_for_criteria(problem, theta, variances, penalised=max(lambdas) > 0),
        notices=notices,
    )


def adaptive_weights(problem: Problem, pilot: np.ndarray) -> np.ndarray:
    """(p,) 1/|pilot|^power, unless the options fix a term's weight.

    It is inf for a term that is not estimated.
    """
    with np.errstate(divide="ignore"):
        adaptive = np.minimum(np.abs(pilot) ** -problem.options.power, _GREATEST_WEIGHT)
    given = own_weights(problem)
    return np.where(problem.usable, np.where(np.isnan(given), adaptive, given), np.inf)


def weak_ridge(problem: Problem) -> np.ndarray:
    """(p,) the weights of a ridge that keeps every estimate finite; inf for a term that is not estimated."""
    strength = (problem.spreads / _PRIOR_SD) ** 2 * (problem.terms.intercepts == 0)
    return np.where(problem.usable, strength, np.inf)


def _why_unreliable(problem: Problem, mle: Optimum) -> str:
    """Why the MLE cannot give the weights, as words that follow "The MLE". Empty if it can."""
    if mle.separation:
        return "does not exist"
    if not mle.converged:
        return "did not converge"
    ties = problem.ties
    if problem.dyads.family.binary:
        rarer_outcomes = min(ties.n_edges, ties.n_possible - ties.n_edges)
    else:
        rarer_outcomes = len(ties.tied[0])
    n_terms = int(problem.usable.sum())
    if n_terms >= rarer_outcomes:
        return f"is not reliable with {count(n_terms, 'term')}"
    return ""


def _ridge_fit(problem: Problem, variances: Variances, start: np.ndarray | None) -> Optimum:
    tol = problem.options.tol or (ROUGH if problem.costly else None)
    ridge = problem.optimum("ridge", weak_ridge(problem), variances, Ridge(), start, tol)
    if not ridge.converged:
        raise InputError(
            "The pilot fit did not converge, even with a ridge. Raise max_iter, "
            "or leave out columns with extreme values."
        )
    return ridge


def _sandwich_for_criteria(
    problem: Problem, theta: np.ndarray, variances: Variances, penalised: bool
) -> np.ndarray | None:
    """(2, p, p) the information and the variance of the score, where the two differ. Otherwise None."""
    counts = not problem.dyads.family.binary
    if problem.terms.couples():
        cov_type = "dyadic"
    elif problem.network.persons.latent is not None or (counts and penalised):
        cov_type = "pair" if counts else "model"
    else:
        return None
    moments = sandwich(problem, theta, variances, problem.usable, cov_type, jackknife=counts)
    # Each term counts at least once, and a separated one just once.
    return at_least(moments, 1, (problem.spreads / _PRIOR_SD) ** 2, problem.usable)


def _require_finite(problem: Problem, unpenalized: np.ndarray, mle: Optimum) -> None:
    """Refuse (p,) ``unpenalized`` terms that are separated by themselves, as no λ would keep them finite."""
    if not mle.separation.within(unpenalized).any():
        return
    separation = maximum_likelihood(problem.plain, "unpenalized", unpenalized, {}, limit=False).separation
    if separation:
        raise InputError(
            f"The unpenalised terms {listing(problem.names[separation.signs != 0])} have no finite estimate. "
            "Penalise them, or leave them out."
        )


def _require_spare_units(problem: Problem) -> None:
    """Refuse random effects where there are about as many terms of their units as there are units."""
    # With waves, a term of making ties and the same one of keeping them count once.
    terms = {replace(term, part="") for term in itertools.compress(problem.terms.entries, problem.usable)}
    roles = [term.role for term in terms]
    persons = problem.network.persons
    if problem.options.random_effects:
        for role in ("sender", "receiver", "activity"):
            if roles.count(role) + 2 >= persons.n_nodes:
                raise InputError(
                    f"With {count(roles.count(role), role + ' term')} for {count(persons.n_nodes, 'node')}, "
                    "nothing is left to tell the variance of random effects from. Name fewer columns, "
                    "or leave out random_effects."
                )
    n_blocks = int(persons.block_codes.max()) + 1
    if problem.options.block_effects and roles.count("block") + 2 >= n_blocks:
        raise InputError(
            f"With {count(n_blocks, 'block')} and {count(roles.count('block'), 'term')} of whole blocks, "
            "nothing is left to tell the variance of their intercepts from. Read the network with `blocks`, "
            "name fewer `block_terms`, or leave out block_effects."
        )


def own_weights(problem: Problem) -> np.ndarray:
    """(p,) the penalty weights that the options fix, and NaN for the others."""
    options = problem.options
    terms = problem.terms
    weights = np.full(len(terms), np.nan)
    for name in options.unpenalized:
        chosen = np.array([name in (term.role, *term.called) for term in terms.entries])
        if not chosen.any():
            raise unknown("term", name, [*terms.names, *(term.role for term in terms.entries)], "unpenalized")
        weights[chosen] = 0
    weights[always_estimated(problem)] = 0
    given = {} if options.weights is None else options.weights
    if not isinstance(given, Mapping) and not hasattr(given, "items"):
        if np.shape(given) != (len(terms),):
            raise InputError(
                f"weights must have {len(terms)} entries, one for each of {listing(terms.names)}; "
                "or map terms to weights."
            )
        given = dict(zip(terms.names, given, strict=True))
    for name, weight in given.items():
        if name not in terms.names:
            raise unknown("term", name, terms.names, "weights")
        if not (isinstance(weight, int | float | np.number) and weight >= 0):
            raise InputError(f"The weight of {name} must be a number of at least 0, not {weight!r}.")
        weights[terms.names.index(name)] = weight
    return weights
