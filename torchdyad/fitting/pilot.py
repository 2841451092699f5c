"""The pilot estimate, and the adaptive weights that come from it."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from torchdyad.engine.sums.regions import FEW_PAIRS
from torchdyad.fitting.problem import ROUGH, Optimum, Problem
from torchdyad.fitting.sandwich import at_least, sandwich
from torchdyad.messages import InputError, count, listing, unknown
from torchdyad.optim.penalty import Ridge

# The ridge acts like a normal prior with this SD on the effect of a typical difference in a term.
_PRIOR_SD = 2.5


@dataclass(frozen=True)
class Pilot:
    """The MLE, the estimate that the weights come from, the weights, notices, and Σ for the path.

    Where L overstates the evidence, ``sandwich`` is as in ``Path``.
    """

    mle: Optimum
    theta: np.ndarray
    weights: np.ndarray
    notices: list[str]
    covariance: np.ndarray | None
    sandwich: np.ndarray | None


def fit_pilot(problem: Problem, start: np.ndarray | None = None) -> Pilot:
    options, names, usable = problem.options, problem.names, problem.usable
    own = _own_weights(problem)
    lambdas = options.lambdas or [1.0]
    if options.random_effects:
        _require_spare_nodes(problem)
    if options.block_effects:
        _require_spare_blocks(problem)
    mle = problem.maximum_likelihood("pilot", usable, start, limit=0 in lambdas, polish=not problem.costly)
    notices = _alias_notices(problem) + _separation_notices(problem, mle) + _sample_notices(problem)

    binary, ties = problem.dyads.family.binary, problem.ties
    rarer = min(ties.n_edges, ties.n_possible - ties.n_edges) if binary else len(ties.tied[0])
    theta, adaptive, covariance = mle.theta, np.isnan(own) & usable, mle.covariance
    if max(lambdas) > 0:
        if mle.separation.within(usable & (own == 0)).any():
            stuck = problem.plain.maximum_likelihood(
                "unpenalized", usable & (own == 0), limit=False
            ).separation
            if stuck:
                raise InputError(
                    f"The unpenalised terms {listing(names[stuck.signs != 0])} have no finite estimate. "
                    "Penalise them, or leave them out."
                )
        unreliable = mle.separation or not mle.converged or usable.sum() >= rarer
        if unreliable and (adaptive.any() or problem.mixed):
            ridge = problem.optimum(
                "ridge",
                weak_ridge(problem),
                Ridge(),
                start,
                tol=options.tol or ROUGH * problem.costly,
            )
            if not ridge.converged:
                raise InputError(
                    "The pilot fit did not converge, even with a ridge. Raise max_iter, "
                    "or leave out columns with extreme values."
                )
            cause = (
                "does not exist"
                if mle.separation
                else "did not converge"
                if not mle.converged
                else f"is not reliable with {count(int(usable.sum()), 'term')}"
            )
            # At λ = 0 the path must end at the MLE, so it keeps that fit's Σ.
            theta, own_covariance = ridge.theta, 0 in lambdas and mle.converged
            covariance = covariance if own_covariance else ridge.covariance
            uses = ["the adaptive weights"] * bool(adaptive.any())
            uses += ["the SDs of the random effects"] * (problem.mixed and not own_covariance)
            if uses:
                notices.append(f"The MLE {cause}, so {' and '.join(uses)} come from a weak ridge fit.")
    elif problem.mixed and not mle.converged:
        raise InputError(
            "The covariance of the random effects did not converge. Name fewer terms, or leave out "
            f"{'random_effects' if options.random_effects else 'block_effects'}."
        )
    with np.errstate(divide="ignore"):
        weights = np.where(adaptive, np.abs(theta) ** -options.power, own)
    # At λ = 0 a term must stay free, even if its pilot estimate happens to be exactly zero.
    weights = np.where(usable, np.where(adaptive, np.minimum(weights, 1e100), weights), np.inf)
    moments = None
    coupled = problem.model.terms.couples()
    if coupled or (not binary and max(lambdas) > 0) or problem.network.persons.latent is not None:
        problem.use(covariance)
        # Each term counts at least once, and a separated one just once.
        moments = at_least(
            sandwich(
                problem, theta, usable, "dyadic" if coupled else "model" if binary else "pair", not binary
            ),
            1,
            (problem.spreads / _PRIOR_SD) ** 2,
            usable,
        )
    return Pilot(mle, theta, weights, notices, covariance, moments)


def weak_ridge(problem: Problem) -> np.ndarray:
    """(p,) the weights of a ridge that keeps every estimate finite; inf for a term that is not estimated."""
    strength = (problem.spreads / _PRIOR_SD) ** 2 * (problem.model.terms.intercepts == 0)
    return np.where(problem.usable, strength, np.inf)


def _require_spare_nodes(problem: Problem) -> None:
    """Refuse node effects that the terms leave nothing to explain."""
    terms = itertools.compress(problem.model.terms.entries, problem.usable)
    roles, n = (
        np.array([term.role for term in {replace(term, part="") for term in terms}]),
        problem.network.persons.n_nodes,
    )
    for role in ("sender", "receiver", "activity"):
        if (used := 1 + int((roles == role).sum())) >= n - 1:
            raise InputError(
                f"With {count(used - 1, role + ' term')} for {count(n, 'node')}, "
                "nothing is left to tell the variance of random effects from. Name fewer columns, "
                "or leave out random_effects."
            )


def _require_spare_blocks(problem: Problem) -> None:
    terms = itertools.compress(problem.model.terms.entries, problem.usable)
    used = len({replace(term, part="") for term in terms if term.role == "block"})
    if used + 2 >= (blocks := int(problem.network.persons.block_codes.max()) + 1):
        raise InputError(
            f"With {count(blocks, 'block')} and {count(used, 'term')} of whole blocks, nothing is left to "
            "tell the variance of their intercepts from. Read the network with `blocks`, name fewer "
            "`block_terms`, or leave out block_effects."
        )


def _own_weights(problem: Problem) -> np.ndarray:
    """The weights that the options fix, and NaN for the others."""
    options, terms = problem.options, problem.model.terms
    weights = np.full(len(terms), np.nan)
    roles = np.array([term.role for term in terms.entries])
    for name in options.unpenalized:
        chosen = np.array([name in (term.role, *term.called) for term in terms.entries])
        if not chosen.any():
            raise unknown("term", name, [*terms.names, *roles], "unpenalized")
        weights[chosen] = 0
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


def _alias_notices(problem: Problem) -> list[str]:
    names, alone = problem.names, "absorbed by the fixed effects" if problem.fixed else "zero for every dyad"
    causes = [
        f"{names[k]} ({'a combination of ' + listing(names[others], 4) if others else alone})"
        for k, others in problem.aliases.items()
        if not (problem.fixed and problem.model.terms.intercepts[k])
    ]
    return (
        [
            f"Dropped {count(len(causes), 'aliased term')}, which earlier terms already express"
            f"{' in the sampled dyads' * bool(problem.dyads.sample)}: "
            f"{'; '.join(causes[:30])}{f' and {len(causes) - 30:,} more' * (len(causes) > 30)}."
        ]
        if causes
        else []
    )


def _sample_notices(problem: Problem) -> list[str]:
    dyads, terms = problem.plain.dyads, problem.model.terms
    if dyads.rare is None:
        return []
    basis, missed = dyads.basis, dyads.rare[1]
    unseen, (a, b) = np.zeros(basis.size, bool), basis.cells.cpu().numpy() + basis.n_factors
    unseen[basis.products], unseen[basis.crossed] = (
        missed[: basis.n_factors],
        missed[a] & missed[b],
    )
    # Against that of `edges`, a dense term's information at the null model is the share of dyads that have
    # it.
    edges = [term.role for term in terms.entries].index("edges")
    shares = problem.reference.diagonal() / problem.spreads**2 / problem.reference[edges, edges]
    used = basis.on_host[1]
    weak = used[unseen].any(0) | (used[: len(basis.dense)].any(0) & (shares * dyads.size < FEW_PAIRS))
    return [
        f"The sample of dyads hardly sees {listing(problem.names[weak], 30)}, so neither their selection nor "
        "their estimates can be trusted. Raise `partners`, or merge rare levels."
    ] * bool(weak.any())


def _separation_notices(problem: Problem, mle: Optimum) -> list[str]:
    signs = mle.separation.signs
    names, notices = list(problem.names[np.abs(signs) == 1]), []
    if problem.network.directed and problem.dyads.family.binary and not problem.ties.n_mutual:
        consequence = ", so reciprocity has no finite estimate" if "reciprocity" in problem.names else ""
        notices.append(
            f"No tie is mirrored{consequence}. If each mutual tie is listed once, "
            "read the network with directed=False."
        )
        names = [name for name in names if name != "reciprocity"]
    if names:
        notices.append(
            "Separation: there is no finite MLE for "
            f"{'at least ' * (not mle.separation.complete)}{count(len(names), 'term')}, which alone or "
            f"together single out dyads with no ties, or with nothing but ties: {listing(names, 100)}."
        )
    if np.isnan(signs).any():
        notices.append(
            f"Without the dyads that separation settles, only combinations of "
            f"{listing(problem.names[np.isnan(signs)], 12)} are identified, so these have no estimates."
        )
    return notices
