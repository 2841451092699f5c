"""The unpenalised maximum of the likelihood, and which of its coefficients are infinite."""

import itertools
import math
from collections import defaultdict
from dataclasses import replace
from functools import partial

import numpy as np

from torchdyad.engine.latent.fixed import FixedEffects
from torchdyad.engine.objective import LossObjective
from torchdyad.fitting.identification import Separation, find_separation, separation_by_counts
from torchdyad.fitting.problem import Optimum, Problem
from torchdyad.model.parameters import Variances

ROUGH = 1e-4
"""A KKT residual that is near enough to a maximum to tell whether it is finite."""
# The wide prior that stands for a flat one leaves some information in every direction. One pair that tells
# anything gives a hundred times this.
_LEAST_PROFILED = 1e-3


def maximum_likelihood(
    problem: Problem,
    stage: str,
    free: np.ndarray,
    variances: Variances,
    start: np.ndarray | None = None,
    limit: bool = True,
    polish: bool = True,
) -> Optimum:
    """The MLE over the (p,) terms in ``free``, from the given ``start`` and ``variances``.

    Args:
        limit: Whether, under separation, to go on until the terms with finite estimates have converged.
            Otherwise such a fit has no random effects.
        polish: Whether to go on at all once it is known whether the MLE is finite.
    """
    free = free & ~problem.terms.offsets
    weights = np.where(free, 0.0, np.inf)
    maximum, examined = problem.maxima.get(free.tobytes(), (None, False))
    if maximum is None:
        maximum = _rough_maximum(problem.plain, stage, free, start)
        if problem.mixed:
            if maximum.separation and not limit:
                return maximum
            if start is None or maximum.separation:
                start = maximum.theta
            maximum = replace(
                problem.optimum(stage, weights, variances, start=start), separation=maximum.separation
            )
    worth_polishing = polish and not problem.mixed and (limit or not maximum.separation)
    if worth_polishing and maximum.kkt > problem.tolerance:
        polished = problem.optimum(f"{stage} polish", weights, {}, start=maximum.theta)
        maximum = replace(polished, separation=maximum.separation)
    if limit and maximum.separation.entangled.any() and not examined:
        maximum = replace(
            maximum, separation=_with_open_terms(problem.plain, stage, free, maximum.separation)
        )
        examined = True
    problem.maxima[free.tobytes()] = maximum, examined
    return maximum


def evident_separation(problem: Problem, free: np.ndarray) -> Optimum | None:
    """What stands for the MLE of a costly problem if counts of ties show that it has none."""
    if not problem.costly or problem.fixed:
        return None
    separation = separation_by_counts(problem.plain.objective({}).loss.ties, free, problem.spreads)
    if not separation:
        return None
    return Optimum(
        theta=problem.ties.null,
        loglik=math.nan,
        kkt=math.inf,
        converged=False,
        separation=separation,
        variances={},
    )


def _rough_maximum(problem: Problem, stage: str, free: np.ndarray, start: np.ndarray | None) -> Optimum:
    """For a problem without random effects: near enough to the maximum to find any separation."""
    if known := problem.maxima.get(free.tobytes()):
        return known[0]
    maximum = problem.optimum(stage, np.where(free, 0.0, np.inf), {}, start=start, tol=ROUGH)
    objective = problem.objective({})
    gradient = objective.evaluate(maximum.theta)[1] if maximum.gradient is None else maximum.gradient
    curvature = partial(objective.information_of, support=free) if problem.surrogate else objective.metric
    least = 0.0
    if problem.fixed:
        curvature = partial(_profiled_information, objective)
        least = _LEAST_PROFILED
    separation = find_separation(
        maximum.theta, gradient, curvature, problem.reference, free, problem.spreads, least
    )
    maximum = replace(maximum, separation=separation)
    problem.maxima[free.tobytes()] = maximum, False
    return maximum


def _profiled_information(objective: LossObjective, theta: np.ndarray) -> np.ndarray:
    """(p, p) with fixed effects, exact enough to show a direction in which hardly any is left."""
    loss = objective.loss
    assert isinstance(loss.effects, FixedEffects)
    state = loss.effects.informed(loss.ties, objective.state_at(theta, 1e-6), 1e-5)
    return state.linear.information.parts.sum(0)


def _with_open_terms(problem: Problem, stage: str, free: np.ndarray, separation: Separation) -> Separation:
    """Mark a term as open, and not infinite, if L rises as high with that term held at zero."""
    stages = (f"{stage} open {k}" for k in itertools.count())

    def best_loglik(held: list[int]) -> float:
        weights = np.where(free, 0.0, np.inf)
        weights[held] = np.inf
        return problem.optimum(next(stages), weights, {}, tol=ROUGH / 10).loglik

    # Each maximum falls short of its supremum by about the ties still expected in the separated dyads.
    supremum = best_loglik([]) - min(0.05, 1e-3 + 3 * ROUGH * problem.ties.n_edges**0.5)
    signs = separation.signs.copy()
    by_group = defaultdict(list)
    for k in np.flatnonzero(separation.entangled).tolist():
        by_group[problem.terms.groups[k]].append(k)
    for members in by_group.values():
        if best_loglik(members) > supremum:
            signs[members] = np.nan
        elif len(members) > 1:
            signs[[k for k in members if best_loglik([k]) > supremum]] = np.nan
    return replace(separation, signs=signs)
