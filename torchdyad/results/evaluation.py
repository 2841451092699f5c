"""Scores of a fit on pairs whose ties the user knows."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from torchdyad.data.changes import entries
from torchdyad.data.graph import id_pairs
from torchdyad.data.withheld import TEST, among
from torchdyad.estimators.ranking import HITS, Ranking
from torchdyad.io.labelled import outcomes_of
from torchdyad.messages import Notice, announce, count, serious
from torchdyad.results import predicting
from torchdyad.results.estimates import Estimates


def evaluate(
    fit: Estimates, pairs: Any, tied: Any, hits: Sequence[int], device: str | None
) -> dict[str, float]:
    """The scores of ``Fit.evaluate``."""
    given = id_pairs(pairs)
    outcomes = outcomes_of(tied, len(given), fit.family.binary, "evaluate")
    table = predicting.predict(fit, given, device=device)
    predicted = table["probability" if fit.family.binary else "expected"].to_numpy()
    if not fit.network.panel:
        _warn_of_fitted_ties(fit, given[outcomes > 0])
    # With waves, some pairs have no forecast, which a notice has said.
    known = ~np.isnan(predicted)
    predicted = predicted[known]
    outcomes = outcomes[known]
    if fit.family.binary:
        loglik = special.xlogy(outcomes, predicted) + special.xlog1py(1 - outcomes, -predicted)
    else:
        loglik = special.xlogy(outcomes, predicted) - predicted - special.gammaln(outcomes + 1)
    # Rounded, so that pairs with equal features are level in the ranking.
    ranking = Ranking.of(predicted.astype(np.float32), outcomes > 0)
    counts = {"pairs": len(outcomes), "ties": int((outcomes > 0).sum())}
    return {**counts, "loglik": float(loglik.sum()), **ranking.scores(hits)}


def on_test_pairs(fit: Estimates) -> dict[str, float] | None:
    """The scores on the user's test pairs, or on a wave that was held out."""
    if TEST not in fit.network.kept_out:
        return None
    with warnings.catch_warnings(action="ignore", category=Notice):
        return evaluate(fit, *among(fit.network, fit.network.kept_out[TEST]), HITS, None)


def _warn_of_fitted_ties(fit: Estimates, ties: np.ndarray) -> None:
    positions = fit.network.pair_positions(ties)
    seen = entries(fit.network.adjacency(), positions) != 0
    if held_out := predicting.held_out_partition(fit):
        seen &= ~held_out.contains(fit.network, positions)
    if seen.any():
        text = (
            f"{int(seen.sum()):,} of the {count(len(ties), 'tie')} that are scored were in the network that "
            "was fitted, so the scores are too good. Leave them out of it."
        )
        announce([serious("scored_on_fitted_ties", text)])
