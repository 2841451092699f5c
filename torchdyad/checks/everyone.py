"""The selected terms, estimated on all who have their columns."""

from dataclasses import replace
from typing import Any, TypeVar

from torchdyad.data.panel import separated
from torchdyad.data.sample import gaps_that_cost
from torchdyad.messages import count, joined, note
from torchdyad.results.estimates import Estimates
from torchdyad.results.origin import ONE_PROCESS, OWN_TERMS
from torchdyad.results.running import run_fit

E = TypeVar("E", bound=Estimates)


def on_everyone(fit: E) -> E | None:
    """The refit with those back in who lack only columns that were not selected. None if there are none.

    Learned terms and held-out dyads belong to the nodes of their own fit, so such a fit stays as it is.
    """
    graph = fit.graph
    options = fit.origin.options
    is_split = fit.estimate.path.learned or len(fit.dyads) > 1 or fit.network.kept_out
    if graph.whole is None or options is None or is_split:
        return None
    kept = fit.names.isin(fit.selected) | fit.terms.offsets | (fit.terms.intercepts != 0)
    terms = fit.terms.subset(kept)
    gaps = gaps_that_cost(graph.whole, graph)
    needed = [name for name in gaps if name in terms.columns]
    lost = gaps[needed].any(axis=1).to_numpy()
    regained = int(gaps.any(axis=1).sum() - lost.sum())
    if not regained:
        return None

    whole = replace(graph.whole, costly_columns=tuple(needed))
    wider = replace(whole.subset(~lost), whole=whole if lost.any() else None, costly_columns=())
    idle = [name for name in gaps if name not in needed]
    text = (
        f"The terms were selected without those who lack {joined(idle)}, which no selected term reads. This "
        f"model is estimated with them: {count(regained, 'person-wave' if graph.actors else 'node')} more."
    )
    notices = [notice for notice in graph.notices if notice.code != "nodes_left_out"]
    wider = replace(wider, notices=(*notices, note("refitted_on_all", text, idle)), facts=graph.facts)
    names = set(terms.names)
    unpenalised: dict[str, Any] = {
        "lambdas": [0],
        "unpenalized": ["edges"],
        "weights": None,
        "products": False,
        "criterion": "bic",
        "focus": [
            str(name) for name in fit.names[fit.terms.meant_by(options.focus, "focus")] if name in names
        ],
    }
    outcome = run_fit(
        separated(wider) if graph.separated else wider,
        replace(options, **unpenalised, **ONE_PROCESS),
        fit.origin.effects,
        fit.origin.estimators,
        terms=terms.but(structural=graph.separated or wider.structural is not None),
    )
    # No options make just these terms, so nothing can fit them again.
    settings = outcome.settings | {OWN_TERMS: True}
    return fit.of(replace(outcome, settings=settings, origin=replace(outcome.origin, options=None)))
