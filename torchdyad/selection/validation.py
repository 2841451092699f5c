"""The score of each point of a path on the user's validation pairs."""

import numpy as np
import torch
from scipy import special

from torchdyad.data.withheld import VALIDATION, among
from torchdyad.engine.design.predictor import expand, pair_logits
from torchdyad.fitting.problem import Problem
from torchdyad.model.parameters import Variances

# In standard errors, for the effects at each θ.
_ACCURACY = 0.01


@torch.no_grad()
def validation_deviance(problem: Problem, thetas: np.ndarray, variances: Variances) -> np.ndarray:
    """−2 × the log-likelihood of the validation pairs, at each of the (rows, p) ``thetas``.

    Such a set usually has far more ties than its share. So the pairs without a tie are weighted up to the
    network's density, or else the criterion would favour whatever overstates all chances.
    """
    network = problem.network
    basis = problem.dyads.basis
    family = basis.family
    pairs, tied = among(network, network.kept_out[VALIDATION])
    ends = network.pair_positions(pairs, VALIDATION)
    if not network.directed:
        ends = np.sort(ends, 1)
    density = network.n_edges / (network.n_dyads * family.sides)
    weight_of_untied = (tied > 0).sum() / max((tied == 0).sum(), 1) * (1 - density) / density
    weights = np.where(tied > 0, 1, weight_of_untied)
    deviances = []
    for theta in thetas:
        modes = problem.modes(theta, variances, _ACCURACY)
        effects = None if modes is None else basis.x.new_tensor(modes.T)
        rows = basis if effects is None else basis.encoded_at(np.arange(network.n_nodes))
        logits = pair_logits(rows, expand(rows, basis.x.new_tensor(theta), effects), ends)
        means = next(iter(family.columns(family.predicted(logits).cpu().numpy()).values()))
        if family.binary:
            logliks = special.xlogy(tied, means) + special.xlog1py(1 - tied, -means)
        else:
            means = means * (problem.terms.dispersion or 1)
            logliks = special.xlogy(tied, means) - means - special.gammaln(tied + 1)
        deviances.append(-2 * weights @ logliks)
    return np.array(deviances)
