"""What a saved fit holds, key by key.

Every key is named here or in the two modules beside this one, so that renaming an attribute cannot change the
format. A change to the keys raises ``FORMAT``, and adds a migration to ``compat.formats``.
"""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from torchdyad import __version__
from torchdyad.data.graph import Graph
from torchdyad.estimators.base import Estimate, Method
from torchdyad.fitting.identification import Separation
from torchdyad.model.effects.base import Effect, FittedEffect, SavedEffect
from torchdyad.model.effects.blocks import BlockIntercepts
from torchdyad.model.effects.fixed import FixedNodeEffects
from torchdyad.model.effects.nodes import RandomNodeEffects
from torchdyad.model.effects.positions import LatentPositions
from torchdyad.model.effects.slopes import RandomSlope
from torchdyad.model.model import Model
from torchdyad.model.parameters import Parameters
from torchdyad.results.estimates import Checked, Estimates
from torchdyad.results.origin import Origin
from torchdyad.results.running import Outcome
from torchdyad.results.saving.archive import Plain
from torchdyad.results.saving.networks import (
    restored_messages,
    restored_network,
    saved_messages,
    saved_network,
)
from torchdyad.results.saving.terms import restored_terms, saved_terms
from torchdyad.selection.path import Path

FORMAT = 4

# The attributes that are saved as they are, under their own names.
_PATH = (
    "thetas",
    "weights",
    "aliased",
    "criterion",
    "dyads",
    "learned",
    "variances",
    "gradients",
    "searched",
    "parents",
    "sandwich",
    "decays",
    "dispersion",
    "relative",
)
_SEPARATION = ("directions", "signs", "complete")
_PARAMETERS = ("theta", "variances", "decays", "dispersion", "departures")
_METHOD = (
    "key",
    "name",
    "penalised",
    "qualifiers",
    "error_kind",
    "error_qualifiers",
    "has_likelihood",
    "no_ratio",
    "sentence",
    "references",
)
_ESTIMATE = (
    "row",
    "criterion",
    "refit",
    "support",
    "infinite",
    "covariance",
    "cov_type",
    "loglik",
    "loglik_error",
    "mc_error",
    "sampled",
    "held_out",
    "trace",
)
_FITTED_EFFECT = ("values", "sds", "covariance", "intervals", "posterior", "p_value")
_CHECKED = ("title", "estimates", "errors", "holds_up")


def saved_fit(fit: Estimates) -> Plain:
    estimate = fit.estimate
    return {
        "format": FORMAT,
        "version": __version__,
        "settings": fit.settings,
        "network": saved_network(fit.graph),
        "terms": saved_terms(fit.terms),
        "effects": [effect.saved(fit.network) for effect in fit.specification.effects],
        "path": _saved_path(fit.first_path),
        "estimate": {
            **_attributes(estimate, _ESTIMATE),
            "path": None if estimate.path is fit.first_path else _saved_path(estimate.path),
            "method": saved_method(estimate.method),
            "parameters": _attributes(estimate.parameters, _PARAMETERS),
            "effects": {each.effect.name: _attributes(each, _FITTED_EFFECT) for each in estimate.effects},
            "notices": saved_messages(estimate.notices),
        },
        "checked": _attributes(fit.checks, _CHECKED) if fit.checks else None,
    }


def restored_fit(saved: Plain, modules: Mapping[str, Any]) -> tuple[Outcome, Checked | None]:
    """The fit in a file of the present format, given any ``modules`` of the user's by the names of
    their terms.
    """
    settings = saved["settings"]
    graph: Graph = restored_network(saved["network"])
    terms = restored_terms(saved["terms"], graph, settings["max_ties"], modules)
    model = Model(terms, tuple(map(restored_effect, saved["effects"])))
    path = _restored_path(saved["path"])
    estimate = _restored_estimate(saved["estimate"], model, path)
    foreign = tuple(effect for effect in model.effects if isinstance(effect, SavedEffect))
    origin = Origin.of_settings(settings, foreign)
    outcome = Outcome(
        model=model, graph=graph, settings=settings, path=path, estimate=estimate, origin=origin
    )
    return outcome, Checked(**_entries(saved["checked"], _CHECKED)) if saved["checked"] else None


def saved_method(method: Method) -> Plain:
    return _attributes(method, _METHOD)


def restored_effect(saved: Plain) -> Effect:
    if "loading" in saved:
        return SavedEffect(saved)
    if saved["name"] == FixedNodeEffects.name:
        return FixedNodeEffects(tuple(saved["roles"]))
    if "groups" in saved:
        return RandomSlope(saved["term"], saved["unit"], tuple(saved["groups"]))
    kinds = {kind.name: kind for kind in (RandomNodeEffects, BlockIntercepts, LatentPositions)}
    return kinds[saved["name"]]()


def _saved_path(path: Path) -> Plain:
    return {
        **_attributes(path, _PATH),
        "table": {name: column.to_numpy() for name, column in path.table.items()},
        "separation": _attributes(path.separation, _SEPARATION),
        "notices": saved_messages(path.notices),
    }


def _restored_path(saved: Plain) -> Path:
    return Path(
        **_entries(saved, _PATH),
        table=pd.DataFrame(saved["table"]),
        separation=Separation(**_entries(saved["separation"], _SEPARATION)),
        notices=restored_messages(saved["notices"]),
    )


def _restored_estimate(saved: Plain, model: Model, first_path: Path) -> Estimate:
    method = {
        name: tuple(value) if isinstance(value, list) else value
        for name, value in _entries(saved["method"], _METHOD).items()
    }
    effects = [
        FittedEffect(effect, **_entries(saved["effects"][effect.name], _FITTED_EFFECT))
        for effect in model.effects
        if effect.name in saved["effects"]
    ]
    return Estimate(
        **_entries(saved, _ESTIMATE),
        path=_restored_path(saved["path"]) if saved["path"] else first_path,
        method=Method(**method),  # type: ignore[arg-type]
        parameters=Parameters(**_entries(saved["parameters"], _PARAMETERS)),
        effects=tuple(effects),
        notices=restored_messages(saved["notices"]),
    )


def _attributes(value: object, names: tuple[str, ...]) -> Plain:
    return {name: getattr(value, name) for name in names}


def _entries(saved: Plain, names: tuple[str, ...]) -> Plain:
    return {name: saved[name] for name in names}
