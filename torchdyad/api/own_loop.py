"""``as_fit``: from a model that was trained in a loop of one's own to a ``Fit``."""

import copy
from dataclasses import fields, replace
from typing import Any

from torchdyad.api.result import Fit
from torchdyad.api.withholding import withheld
from torchdyad.messages import InputError, announce, listing, serious
from torchdyad.model.module import DyadModel
from torchdyad.network import Network
from torchdyad.options import FitOptions, TermOptions, from_keywords
from torchdyad.results.origin import OWN_TERMS
from torchdyad.results.running import run_fit


def as_fit(model: DyadModel, network: Network, **options: Any) -> Fit:
    """Freeze a model's encoders as they are, and estimate θ beside them, with its standard errors.

    Args:
        network: The one that ``build_terms`` returned with the model's terms.
        **options: Those of ``fit``, but for those that name terms. By default ``lambdas=[0]``, which is the
            MLE; ``lambdas=None`` selects.
    """
    naming = [
        option.name for option in fields(TermOptions) if option.name in options and option.name != "seed"
    ]
    if naming:
        raise InputError(f"The model has its terms already, so leave out {listing(naming)}.")
    if network.directed != model.terms.directed:
        raise InputError("The model and the network must both be directed, or both not.")
    learned = [term.name for term in model.terms.learned]
    terms = copy.deepcopy(model.terms).cpu().double().requires_grad_(False).eval()
    implied = {
        "lambdas": [0],
        "family": "binary" if terms.dispersion is None else "poisson",
        "max_ties": terms.cap.size if terms.cap else None,
        "learn_share": 1,
    }
    outcome = run_fit(*withheld(network, from_keywords(FitOptions, implied | options)), terms=terms)
    notices = list(outcome.estimate.notices)
    if learned:
        text = (
            f"{listing(learned)} came trained. If that was on these dyads, its interval is too optimistic; "
            "`fit` keeps dyads apart for that."
        )
        notices.append(serious("judged_on_same_dyads", text, learned))
    # No options make these terms, so no check can fit them again, now or once the fit is saved.
    settings = outcome.settings | {OWN_TERMS: True}
    result = Fit.of(
        replace(
            outcome,
            settings=settings,
            estimate=replace(outcome.estimate, notices=notices),
            origin=replace(outcome.origin, options=None),
        )
    )
    announce(notice for notice in result.notices if notice not in network.notices)
    return result
