"""The dispersion φ of counts: their variance over their mean.

L is divided by it before any prior, penalty or criterion sees it, so the unit of a flow changes no choice.
"""

import math

import torch
from scipy import special

from torchdyad.data.graph import Graph
from torchdyad.estimation.pilot import Pilot, fit_pilot
from torchdyad.estimation.problem import Problem
from torchdyad.estimation.sandwich import tied_means
from torchdyad.sums.observed import Observed
from torchdyad.sums.reductions import Total

_CLOSE, _MOST_ROUNDS = 0.1, 6


def null_dispersion(network: Graph) -> float:
    """φ if all pairs had one mean."""
    x, mean = network.sizes, network.sizes.sum() / (network.n_dyads * (1 + network.directed))
    return float(max(x @ x / x.sum() - mean, 1e-3 * mean))


def pilot_with_dispersion(problem: Problem) -> tuple[Problem, Pilot]:
    """The pilot fit, on the problem whose φ is about that of its own residuals."""
    first = problem
    for step in range(_MOST_ROUNDS):
        pilot, terms = fit_pilot(problem), problem.model.terms
        if terms.dispersion is None or step == _MOST_ROUNDS - 1:
            break
        if abs(math.log(ratio := _ratio(problem, pilot))) < _CLOSE:
            break
        problem = first.of(terms.but(dispersion=terms.dispersion * ratio), f"dispersion {step + 1}")
    return problem, pilot


@torch.inference_mode()
def _ratio(problem: Problem, pilot: Pilot) -> float:
    """Σ (x − μ)² / Σ μ. Unlike Pearson's, it is not at the mercy of one count where the mean is tiny."""
    problem.use(pilot.covariance)
    loss, family = problem.given(modes := problem.modes(pilot.theta)), problem.dyads.family
    dyads, at = loss.point(pilot.theta, pilot.theta != 0, idle=False)
    (squares,) = dyads.sum(at, lambda _, means: [family.squares_by_tie(means)[:1]], Total)
    for _, seen, means in tied_means(loss, pilot.theta):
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
