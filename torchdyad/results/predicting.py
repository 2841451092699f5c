"""A fit's predictions, each with a word on the model that made it and on what it is given."""

import copy
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchdyad.engine.sums.partition import Partition
from torchdyad.messages import InputError, announce, first_line, note
from torchdyad.model.module import DyadModel
from torchdyad.results import forecast, labels, prediction
from torchdyad.results.estimates import Estimates
from torchdyad.results.origin import CPU, lasting_options
from torchdyad.selection.shares import partitions


def predict(
    fit: Estimates, pairs: Any, nodes: Any = None, ties: Any = None, device: str | None = None
) -> pd.DataFrame:
    """The probabilities of the outcomes of some pairs, perhaps of new ``nodes``; with waves, in the next."""
    if not fit.network.panel:
        module, theta = _active(fit, _device(fit, device))
        table = prediction.predict(
            module, fit.network, theta, fit.estimate, pairs, nodes, ties, _density(fit)
        )
        return _labelled(table, fit)
    if nodes is not None or ties is not None:
        raise InputError(
            "A forecast is for the people and ties of the last wave. Leave out `nodes` and `ties`."
        )
    module, theta = _active(fit)
    added = fit.estimate.posterior_added(fit.graph)
    table = forecast.next_wave(module, fit.graph, theta, added, pairs, fit.settings["seed"])
    table.attrs |= {"model": labels.title(fit), "given": "the last wave, for the next"}
    return table


def top_ties(fit: Estimates, k: int, device: str | None = None) -> pd.DataFrame:
    """The k likeliest ties that are absent or unobserved; with waves, the likeliest new ones."""
    if not isinstance(k, int | np.integer) or k < 1:
        raise InputError(f"k must be a whole number of at least 1, not {k!r}.")
    module, theta = _active(fit, _device(fit, device))
    added = fit.estimate.added(fit.graph)
    if fit.network.panel:
        return _labelled(
            prediction.likeliest(module, forecast.onward(module, fit.graph), theta, added, k), fit
        )
    is_mean = fit.terms.seeing_ties or any(fitted.posterior is not None for fitted in fit.estimate.effects)
    if not is_mean:
        return _labelled(prediction.likeliest(module, fit.network, theta, added, k), fit)
    # One pass finds the candidates. The mean over effects, or over sets of ties, then gives their order.
    candidates = prediction.likeliest(module, fit.network, theta, added, 3 * k + 50)
    pairs = candidates[["source", "target"]]
    table = prediction.predict(module, fit.network, theta, fit.estimate, pairs, density=_density(fit))
    return _labelled(table[list(candidates)].nlargest(k, candidates.columns[-1]).reset_index(drop=True), fit)


def fitted_sizes(fit: Estimates) -> np.ndarray:
    """(3, k): some observed counts, their fitted means, and for how many pairs each stands."""
    module, theta = _active(fit)
    return prediction.sizes_and_means(module, fit.graph, theta, fit.estimate.added(fit.graph))


def held_out_partition(fit: Estimates) -> Partition | None:
    return partitions(lasting_options(fit.settings), False).get("holdout")


def _density(fit: Estimates) -> float:
    """The share of all dyads whose ties an encoder that sees them was given while θ was fitted."""
    shares = partitions(lasting_options(fit.settings), True, True)
    return 1 - sum(share.share for use, share in shares.items() if use != "learning")


def _device(fit: Estimates, wanted: str | None) -> torch.device:
    """The one that is ``wanted``, or else the one that the fit was made on in this process."""
    if wanted is None:
        return fit.origin.device
    try:
        device = torch.device(wanted)
        torch.empty(0, dtype=torch.float64, device=device)
    except (RuntimeError, AssertionError, TypeError) as error:
        raise InputError(f"The device '{wanted}' cannot be used: {first_line(error)}. Try 'cpu'.") from error
    return device


def _active(fit: Estimates, device: torch.device = CPU) -> tuple[DyadModel, np.ndarray]:
    """The module and θ without the dependent terms that are zero, whose changes take long to list."""
    theta = fit.estimate.theta
    kept = ~fit.terms.dependent | (theta != 0)
    module = DyadModel(fit.terms if kept.all() else fit.terms.subset(kept))
    return module if device == CPU else copy.deepcopy(module).to(device), theta[kept]


def _labelled(table: pd.DataFrame, fit: Estimates) -> pd.DataFrame:
    table.attrs["model"] = labels.title(fit)
    if fit.terms.couples(fit.estimate.support):
        table.attrs["given"] = "the rest of the observed network"
        text = "Ties depend on each other, so each probability is given the rest of the network."
        announce([note("given_the_rest", text)])
    return table
