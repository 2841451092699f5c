"""Whether latent positions predict dyads that they have not seen."""

import contextlib

import numpy as np
import torch

from torchdyad.checks.base import Check, Widening
from torchdyad.engine.design.predictor import expand, pair_logits
from torchdyad.engine.latent.effects import KnownEffects
from torchdyad.engine.sums.partition import Partition
from torchdyad.fitting import cost
from torchdyad.fitting.pilot import Pilot, fit_pilot
from torchdyad.fitting.positions import with_learned_positions
from torchdyad.fitting.problem import Problem
from torchdyad.messages import InputError
from torchdyad.options import FitOptions
from torchdyad.results.estimates import Estimates
from torchdyad.training.runner import quietly

_HELD_OUT = 0.2
# A gain g in log-likelihood has a standard error near √(2g), so this is three of them.
_CLEAR_GAIN = 18.0


class HiddenGroups(Check):
    """Whether groups that no column records explain why ties cluster."""

    name = "latent"

    def applies(self, fit: Estimates) -> bool:
        """Only where dyads can be held out to try the positions."""
        plain = fit.family.binary and not fit.terms.restricted and not fit.network.panel
        return plain and not (fit.settings["latent"] or fit.terms.departures) and fit.criterion != "cv"

    def is_called_for(self, fit: Estimates) -> bool:
        return fit.terms.couples(fit.estimate.support)

    def symptom(self, fit: Estimates) -> str:
        return (
            "Ties cluster, and groups that no column records may be a cause. They were not checked for by "
            "latent positions."
        )

    def seconds(self, fit: Estimates, options: FitOptions) -> float:
        trial_and_fit = 2 * cost.latent_seconds(fit.graph, len(fit.names), options.mixed)
        return max(trial_and_fit, super().seconds(fit, options))

    def is_confirmed(self, fit: Estimates) -> bool:
        with quietly(), contextlib.suppress(InputError):
            return positions_predict_better(fit.problem)
        return False

    def wider(self, fit: Estimates) -> Widening:
        return Widening({"latent": True})

    def sentence(self, wider: Estimates) -> str:
        return "As latent positions predicted held-out dyads better, we repeated it with those."


def positions_predict_better(problem: Problem) -> bool:
    """Whether they raise the likelihood of a fifth of the dyads, when fitted to the others.

    The held-out ties are taken out of the network, so that no term for closure sees them either.
    """
    whole = problem.network
    held, kept = problem.partition.split(0, _HELD_OUT)
    network = whole.with_ties(whole.ties[~held.contains(whole, whole.ties)])
    plain = problem.with_model(problem.model, "held out", network).on(kept)
    pilot = fit_pilot(plain, {})
    placed, _ = with_learned_positions(plain, pilot)
    if placed is plain:
        return False
    pairs, outcomes = whole.tied_dyads
    inside = held.contains(whole, pairs)
    with_positions = _loglik(placed, fit_pilot(placed, {}), held, pairs[inside], outcomes[inside])
    return with_positions - _loglik(plain, pilot, held, pairs[inside], outcomes[inside]) > _CLEAR_GAIN


@torch.inference_mode()
def _loglik(
    problem: Problem, pilot: Pilot, held: Partition, pairs: np.ndarray, outcomes: np.ndarray
) -> float:
    """L of the ``held`` dyads: as if all were empty, plus what the ``outcomes`` of the tied ``pairs`` add."""
    modes = problem.modes(pilot.theta, pilot.variances)
    loss = problem.given(modes, held)
    basis = loss.dyads.basis
    family = loss.dyads.family
    logits = pair_logits(basis, expand(basis, basis.x.new_tensor(pilot.theta)), pairs)
    logits = logits + KnownEffects(modes).logits(loss.dyads, pairs)
    added = family.log_prob(logits, logits.new_tensor(outcomes)) + family.log_z(logits)
    return float(added.sum()) - loss.evaluate(pilot.theta).values.sum()
