"""Whether latent positions predict dyads that they have not seen."""

import numpy as np
import torch

from torchdyad.engine.design.predictor import expand, pair_logits
from torchdyad.engine.latent.effects import KnownEffects
from torchdyad.engine.sums.partition import Partition
from torchdyad.fitting.pilot import Pilot, fit_pilot
from torchdyad.fitting.positions import with_learned_positions
from torchdyad.fitting.problem import Problem

_HELD_OUT = 0.2
# A gain g in log-likelihood has a standard error near √(2g), so this is three of them.
_CLEAR_GAIN = 18.0


def positions_predict_better(problem: Problem) -> bool:
    """The held-out ties are taken out of the network, so that no term for closure sees them either."""
    whole, (held, kept) = problem.network, problem.partition.split(0, _HELD_OUT)
    network = whole.with_ties(whole.ties[~held.contains(whole, whole.ties)])
    plain = problem.of(problem.model.terms, "held out", network).on(kept)
    placed = with_learned_positions(plain, pilot := fit_pilot(plain))[0]
    if placed is plain:
        return False
    inside = held.contains(whole, whole.tied_dyads[0])
    tied = [each[inside] for each in whole.tied_dyads]
    return _loglik(placed, fit_pilot(placed), held, *tied) - _loglik(plain, pilot, held, *tied) > _CLEAR_GAIN


@torch.inference_mode()
def _loglik(
    problem: Problem, pilot: Pilot, held: Partition, pairs: np.ndarray, outcomes: np.ndarray
) -> float:
    """That of the ``held`` dyads if all were empty, and what the ``outcomes`` of some ``pairs`` add."""
    problem.use(pilot.covariance)
    loss = problem.given(modes := problem.modes(pilot.theta), held)
    basis, family = loss.dyads.basis, loss.dyads.family
    logits = pair_logits(basis, expand(basis, basis.x.new_tensor(pilot.theta)), pairs)
    logits = logits + KnownEffects(modes).logits(loss.dyads, pairs)
    added = family.log_prob(logits, logits.new_tensor(outcomes)) + family.log_z(logits)
    return float(added.sum()) - loss.evaluate(pilot.theta).values.sum()
