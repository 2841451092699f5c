"""The dispersion φ of counts: their variance over their mean.

L is divided by it before any prior, penalty or criterion sees it, so the unit of a flow changes no choice.
"""

import math

import numpy as np
import torch
from scipy import special

from torchdyad.data.graph import Graph
from torchdyad.engine.sums.observed import Observed
from torchdyad.engine.sums.reductions import Total
from torchdyad.fitting.pilot import Pilot, fit_pilot, weak_ridge
from torchdyad.fitting.problem import Problem
from torchdyad.fitting.sandwich import tied_means
from torchdyad.optim.penalty import Ridge

_CLOSE, _ROUGH, _MOST_ROUNDS = 0.1, 0.1, 6


def null_dispersion(network: Graph) -> float:
    """φ if all pairs had one mean."""
    x, mean = network.sizes, network.sizes.sum() / (network.n_dyads * (1 + network.directed))
    return float(max(x @ x / x.sum() - mean, 1e-3 * mean))


def pilot_with_dispersion(problem: Problem) -> tuple[Problem, Pilot]:
    """The pilot fit, on the problem whose φ is about that of the residuals of a rough fit of all terms."""
    first, theta = problem, None
    for step in range(_MOST_ROUNDS * (not problem.dyads.family.binary)):
        rough = problem.optimum("dispersion", weak_ridge(problem), Ridge(), theta, _ROUGH)
        problem.use(rough.covariance)
        theta, terms = rough.theta, problem.model.terms
        if abs(math.log(ratio := _ratio(problem, theta))) < _CLOSE:
            break
        problem = first.of(terms.but(dispersion=(terms.dispersion or 1) * ratio), f"round {step + 2}")
    return problem, fit_pilot(problem, theta)


@torch.inference_mode()
def _ratio(problem: Problem, theta: np.ndarray) -> float:
    """Σ (x − μ)² / Σ μ. Unlike Pearson's, it is not at the mercy of one count where the mean is tiny."""
    loss, family = problem.given(modes := problem.modes(theta, _ROUGH)), problem.dyads.family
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
