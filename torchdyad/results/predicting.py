"""A fit's predictions, each with a word on the model that made it and on what it is given."""

from typing import Any

import numpy as np
import pandas as pd

from torchdyad.messages import InputError, announce, note
from torchdyad.model.module import DyadModel
from torchdyad.results import forecast, labels, prediction
from torchdyad.results.estimates import Estimates


def predict(fit: Estimates, pairs: Any, nodes: Any) -> pd.DataFrame:
    """The probabilities of the outcomes of some pairs, perhaps of new ``nodes``; with waves, in the next."""
    module, theta = _active(fit)
    if not fit.network.panel:
        return _labelled(prediction.predict(module, fit.network, theta, fit.estimate, pairs, nodes), fit)
    if nodes is not None:
        raise InputError("A forecast is for the people of the last wave. Leave out `nodes`.")
    added = fit.estimate.posterior_added(fit.graph)
    table = forecast.next_wave(module, fit.graph, theta, added, pairs, fit.settings["seed"])
    table.attrs |= {"model": labels.title(fit), "given": "the last wave, for the next"}
    return table


def top_ties(fit: Estimates, k: int) -> pd.DataFrame:
    """The k likeliest ties that are absent or unobserved; with waves, the likeliest new ones."""
    if not isinstance(k, int | np.integer) or k < 1:
        raise InputError(f"k must be a whole number of at least 1, not {k!r}.")
    module, theta = _active(fit)
    added = fit.estimate.added(fit.graph)
    if fit.network.panel:
        return _labelled(
            prediction.likeliest(module, forecast.onward(module, fit.graph), theta, added, k), fit
        )
    if all(fitted.posterior is None for fitted in fit.estimate.effects):
        return _labelled(prediction.likeliest(module, fit.network, theta, added, k), fit)
    # The effects' means find the candidates, and their posterior gives the probabilities and the order.
    candidates = prediction.likeliest(module, fit.network, theta, added, 3 * k + 50)
    table = prediction.predict(
        module, fit.network, theta, fit.estimate, candidates[["source", "target"]], None
    )
    return _labelled(table[list(candidates)].nlargest(k, "probability").reset_index(drop=True), fit)


def fitted_sizes(fit: Estimates) -> np.ndarray:
    """(3, k): some observed counts, their fitted means, and for how many pairs each stands."""
    module, theta = _active(fit)
    return prediction.sizes_and_means(module, fit.graph, theta, fit.estimate.added(fit.graph))


def _active(fit: Estimates) -> tuple[DyadModel, np.ndarray]:
    """The module and θ without the dependent terms that are zero, whose changes take long to list."""
    theta = fit.estimate.theta
    kept = ~fit.terms.dependent | (theta != 0)
    return DyadModel(fit.terms if kept.all() else fit.terms.subset(kept)), theta[kept]


def _labelled(table: pd.DataFrame, fit: Estimates) -> pd.DataFrame:
    table.attrs["model"] = labels.title(fit)
    if fit.terms.couples(fit.estimate.support):
        table.attrs["given"] = "the rest of the observed network"
        text = "Ties depend on each other, so each probability is given the rest of the network."
        announce([note("given_the_rest", text)])
    return table
