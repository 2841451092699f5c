"""The check of gwesp's decay: whether each further shared partner counts as much as the default says."""

import itertools
from typing import NamedTuple

import numpy as np

from torchdyad.checks.base import Check, Widening
from torchdyad.checks.closure import DECAY, gwesp
from torchdyad.fitting import cost
from torchdyad.options import FitOptions
from torchdyad.results.drawing import draws
from torchdyad.results.estimates import Estimates
from torchdyad.results.goodness import compared, is_misfit, shared_partners, tally

_DRAWS = 40
_CLEAR = 2.5
_DECAYS = np.array([0, 0.25, 0.75, 1.0])


class Misfit(NamedTuple):
    """How the shared partners differ from the model's.

    Attributes:
        is_visible: Whether a report would call their counts a misfit.
        z, better: The score of the decay in standard errors, and the decay that one Newton step leads to.
    """

    is_visible: bool
    z: float
    better: float


class OtherDecay(Check):
    """Whether the shared partners misfit at the default decay. A decay that the user has given stays."""

    name = "decay"

    def applies(self, fit: Estimates) -> bool:
        """Only to an MLE, as draws at a pseudo-likelihood's estimate misfit at any decay."""
        return fit.settings["closure"] is True and fit.method == "mcmc" and _coefficient(fit) > 0

    def can_be_forced(self, fit: Estimates) -> bool:
        return False

    def is_called_for(self, fit: Estimates) -> bool:
        partners = misfit(fit)
        return partners.is_visible and abs(partners.z) > _CLEAR

    def symptom(self, fit: Estimates) -> str:
        better = self.wider(fit).options["closure"]
        return (
            f"The shared partners misfit at gwesp's decay of {DECAY}. One of {better:g} should fit them "
            "better, and was not tried."
        )

    def seconds(self, fit: Estimates, options: FitOptions) -> float:
        """It shares its budget with the fit that it repeats, and its chains may take five times as long."""
        chains = cost.mcmc_seconds(
            fit.graph, len(fit.names), bool(fit.estimate.effects), options.mc_tolerance
        )
        return 6 * (super().seconds(fit, options) + chains)

    def wider(self, fit: Estimates) -> Widening:
        # The slope grows with the decay, so a whole Newton step would go too far.
        halfway = (DECAY + misfit(fit).better) / 2
        return Widening({"closure": float(_DECAYS[np.abs(_DECAYS - halfway).argmin()])})

    def improves(self, fit: Estimates, wider: Estimates) -> bool:
        return (
            wider.method == "mcmc" and _coefficient(wider) > 0 and abs(misfit(wider).z) < abs(misfit(fit).z)
        )

    def sentence(self, wider: Estimates) -> str:
        return (
            "As the numbers of shared partners fitted badly at that decay, we took one of "
            f"{_decay(wider):g}, which the intervals treat as given."
        )


def _decay(fit: Estimates) -> float:
    closure = fit.settings["closure"]
    return DECAY if closure is True else float(closure)


def _coefficient(fit: Estimates) -> float:
    """That of the term which ``closure`` adds; with waves, the mean over its selected parts."""
    name = f"gwesp({_decay(fit):g})"
    values = [fit.params[term] for term in fit.selected if name in term]
    return float(np.mean(values)) if values else 0.0


def misfit(fit: Estimates) -> Misfit:
    """From the slope of gwesp in its decay, against that of draws with as many ties and as much gwesp."""
    decay = _decay(fit)
    networks = [fit.graph, *itertools.islice(draws(fit, fit.settings["seed"]), _DRAWS)]
    partners = [shared_partners(network) for network in networks]
    at, above = (np.array([np.exp(d) * gwesp(each, d) for each in partners]) for d in (decay, decay + 1e-4))
    slopes = (above - at) / 1e-4
    given = np.column_stack([np.ones(len(at)), [network.n_edges for network in networks], at])
    residuals = slopes - given @ np.linalg.lstsq(given[1:], slopes[1:], None)[0]
    variance = max(residuals[1:].var(ddof=given.shape[1]), 1.0)
    return Misfit(
        is_visible=is_misfit(compared(tally(partners[0]), [tally(each) for each in partners[1:]])),
        z=residuals[0] / np.sqrt(variance),
        better=decay + residuals[0] / variance / _coefficient(fit),
    )
