"""Scores of a fit on pairs whose ties the user knows."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from torchdyad.data.changes import entries
from torchdyad.data.graph import id_pairs
from torchdyad.estimators.ranking import Ranking
from torchdyad.messages import InputError, announce, count, serious
from torchdyad.results import predicting
from torchdyad.results.estimates import Estimates


def evaluate(
    fit: Estimates, pairs: Any, tied: Any, hits: Sequence[int], device: str | None
) -> dict[str, float]:
    """The scores of ``Fit.evaluate``."""
    given = id_pairs(pairs)
    outcomes = _outcomes(tied, len(given), fit.family.binary)
    table = predicting.predict(fit, given, device=device)
    predicted = table["probability" if fit.family.binary else "expected"].to_numpy()
    if not fit.network.panel:
        _warn_of_fitted_ties(fit, given[outcomes > 0])
    # With waves, some pairs have no forecast, which a notice has said.
    known = ~np.isnan(predicted)
    predicted, outcomes = predicted[known], outcomes[known]
    if fit.family.binary:
        loglik = special.xlogy(outcomes, predicted) + special.xlog1py(1 - outcomes, -predicted)
    else:
        loglik = special.xlogy(outcomes, predicted) - predicted - special.gammaln(outcomes + 1)
    # Rounded, so that pairs with equal features are level in the ranking.
    ranking = Ranking.of(predicted.astype(np.float32), outcomes > 0)
    counts = {"pairs": len(outcomes), "ties": int((outcomes > 0).sum())}
    return {**counts, "loglik": float(loglik.sum()), **ranking.scores(hits)}


def _outcomes(tied: Any, n_pairs: int, binary: bool) -> np.ndarray:
    try:
        outcomes = np.asarray(tied.cpu() if hasattr(tied, "detach") else tied, float)
    except (TypeError, ValueError):
        outcomes = np.empty((0, 0))
    if outcomes.shape != (n_pairs,):
        raise InputError(f"`tied` must hold one number for each of the {count(n_pairs, 'pair')}.")
    is_valid = np.isin(outcomes, (0, 1)) if binary else np.isfinite(outcomes) & (outcomes >= 0)
    if not is_valid.all():
        row = int(np.argmin(is_valid))
        kind = "0 or 1" if binary else "a count"
        raise InputError(f"`tied` must be {kind} for each pair, and is {outcomes[row]:g} for pair {row + 1}.")
    return outcomes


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
