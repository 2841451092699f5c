"""The dispersion φ of counts: their variance over their mean.

L is divided by it before any prior, penalty or criterion sees it, so the unit of a flow changes no choice.
"""

import math
from dataclasses import replace

import torch
from scipy import special

from torchdyad.data.graph import Graph
from torchdyad.engine.sums.observed import Observed
from torchdyad.engine.sums.reductions import Total
from torchdyad.fitting.pilot import Pilot, fit_pilot, weak_ridge
from torchdyad.fitting.problem import Optimum, Problem
from torchdyad.fitting.sandwich import tied_means
from torchdyad.messages import serious
from torchdyad.optim.penalty import Ridge

_CLOSE = 0.1
_ROUGH = 0.1
_MOST_ROUNDS = 12
# Residuals are lost in rounding once their squares are a smaller share of the counts' own.
_LEAST_SHARE = 1e-12
# Where places differ widely, the first φ is far too large. Counts in its units then tell so little that the
# SDs of random effects run off. The residuals hardly depend on those beyond this.
_WIDEST_SD = 5.0


def null_dispersion(network: Graph) -> float:
    """φ if all pairs had one mean."""
    mean = network.sizes.sum() / (network.n_dyads * (1 + network.directed))
    return float(max(_typical_flow(network) - mean, 1e-3 * mean))


def _typical_flow(network: Graph) -> float:
    """Σ x² / Σ x: the mean of the flows, each weighted by its size."""
    x = network.sizes
    return float(x @ x / x.sum())


def pilot_with_dispersion(first: Problem) -> tuple[Problem, Pilot]:
    """The pilot fit, and its problem. For counts, φ is first set from the residuals of rough fits of
    all terms.
    """
    if first.dyads.family.binary:
        return first, fit_pilot(first, {})
    # The caller holds the first problem, and would keep its tiles beside those of each later round.
    problem = first.on(first.partition, first.name)
    least = _LEAST_SHARE * _typical_flow(first.network)
    theta = None
    for step in range(_MOST_ROUNDS):
        weights = weak_ridge(problem)
        rough = problem.optimum("dispersion", weights, {}, Ridge(), theta, _ROUGH, widest_sd=_WIDEST_SD)
        theta = rough.theta
        before = problem.terms.dispersion or 1
        dispersion = max(before * _ratio(problem, rough), least)
        if abs(math.log(dispersion / before)) < _CLOSE:
            return problem, fit_pilot(problem, rough.variances, theta)
        problem = problem.in_units_of(dispersion, f"{first.name} round {step + 2}".strip())
    pilot = fit_pilot(problem, {}, theta)
    unsettled = serious(
        "dispersion_unsettled",
        f"The dispersion of the counts did not settle: its last two values were {before:.3g} and "
        f"{dispersion:.3g}. The choice of terms and the errors rest on it. Name fewer terms.",
    )
    return problem, replace(pilot, notices=[*pilot.notices, unsettled])


@torch.inference_mode()
def _ratio(problem: Problem, fit: Optimum) -> float:
    """Σ (x − μ)² / Σ μ. Unlike Pearson's, it is not at the mercy of one count where the mean is tiny."""
    theta = fit.theta
    family = problem.dyads.family
    modes = problem.modes(theta, fit.variances, _ROUGH)
    loss = problem.given(modes)
    dyads, at = loss.point(theta, theta != 0, idle=False)
    (squares,) = dyads.sum(at, lambda _, means: [family.squares_by_tie(means)[:1]], Total)
    for _, seen, means in tied_means(loss, theta):
        squares += (family.squares_by_tie(seen - means) - family.squares_by_tie(means))[0].sum()
    used = problem.usable.sum() + (0 if modes is None else modes.size)
    spare = max(1 - used / problem.ties.n_possible, 0.5)
    return max(float(squares) / float(loss.ties.tied[1][:, 0].sum()) / spare, 1e-4)


def true_loglik(ties: Observed, loglik: float) -> float:
    """Poisson's own L, from that of the counts in units of φ."""
    if (dispersion := ties.dyads.model.terms.dispersion) is None:
        return loglik
    x = ties.dyads.family.tie_probabilities(ties.tied[1].T).numpy() * dispersion
    return dispersion * loglik + math.log(dispersion) * x.sum() - special.gammaln(x + 1).sum()
