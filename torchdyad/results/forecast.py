"""The waves after the last: their probabilities, and draws of them."""

import itertools
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchdyad.data.changes import entries
from torchdyad.data.columns import Columns
from torchdyad.data.derived import derive
from torchdyad.data.graph import PREVIOUS, STEP, G, Graph, pair_keys
from torchdyad.data.panel import PRESENT, rejoined, separated, steps_of
from torchdyad.engine.design.basis import Basis
from torchdyad.engine.design.predictor import expand, pair_logits
from torchdyad.engine.drawing import draws
from torchdyad.messages import announce, count, note
from torchdyad.model.model import Model
from torchdyad.model.module import DyadModel
from torchdyad.model.parameters import Parameters
from torchdyad.results.prediction import outcome_table

_DRAWS = 100


def onward(model: DyadModel | Model, fitted: G, wave: Graph | None = None) -> G:
    """The step from a wave, by default the last, in which nothing has changed yet.

    Those who lack an attribute, or have a level that the fit has not seen, have no part in it.
    """
    wave = wave or [*fitted.persons.panel.values()][-1]
    steps: Any = steps_of(replace(fitted.persons, panel={"last": wave, "next": wave}))
    columns = model.terms.columns
    nodes = steps.nodes.assign(**{name: derive(name, steps.nodes, fitted.nodes) for name in columns})
    known = Columns(fitted.nodes)
    table = Columns(nodes)
    usable = np.ones(len(nodes), bool)
    for feature, _ in (*model.terms.similarities, *model.terms.effects):
        for name in feature.columns:
            if feature.kind == "number" and not feature.partial:
                usable &= table[name].notna().to_numpy()
            elif feature.kind in ("code", "indicator") and name != STEP and not known.is_tags(name):
                for level in table.members(name).keys() - known.members(name).keys():
                    usable[table.members(name)[level]] = False
    steps = replace(steps, nodes=nodes).subset(usable)
    return separated(steps) if fitted.separated else steps


@torch.no_grad()
def next_wave(
    model: DyadModel, fitted: Graph, theta: np.ndarray, added: list[np.ndarray | None], pairs: Any, seed: int
) -> pd.DataFrame:
    """The probabilities of the outcomes of some pairs in the wave after the last.

    Where ties depend on each other, each is a mean over drawn waves.

    Args:
        added: What the effects add to the persons' ties, (n, sides): once, or for each draw of their
            posterior.
    """
    persons = fitted.persons
    steps = onward(model, fitted)
    positions = persons.pair_positions(pairs)
    step = rejoined(steps)
    ends = pd.Index(step.person).get_indexer(positions.ravel()).reshape(-1, 2)
    if persons.two_mode:
        ends = np.sort(ends, 1)
    known = (ends >= 0).all(1) & ~np.isin(
        pair_keys(ends, step.n_nodes), pair_keys(step.unobserved, step.n_nodes)
    )
    if not known.all():
        announce(
            [
                note(
                    "no_forecast",
                    f"There is no forecast for {count(int((~known).sum()), 'pair')}, whose last tie or "
                    "attributes are unknown.",
                )
            ]
        )
    worlds: Iterable[Graph] = [steps] * len(added)
    if model.terms.couples():
        drawn = draws(model, steps, theta, np.random.default_rng(seed), itertools.cycle(added).__next__)
        worlds = itertools.islice(drawn, _DRAWS)
    given_world = [
        _chances(model, world, theta, effects, ends[known])
        for world, effects in zip(worlds, itertools.cycle(added))
    ]
    chances = np.full((len(ends), 1 + len(model.family.outcomes)), np.nan)
    chances[known] = np.mean(given_world, 0)
    return outcome_table(model.family, persons, positions, chances)


def _chances(
    model: DyadModel, steps: Graph, theta: np.ndarray, modes: np.ndarray | None, ends: np.ndarray
) -> np.ndarray:
    """(m, 1 + outcomes) for (m, 2) dyads of the step, given all the others."""
    basis = Basis(model, steps, torch.device("cpu"), merge=False)
    family = model.family
    effects = None if modes is None else torch.from_numpy(modes[steps.person].T)
    at = expand(basis, torch.from_numpy(theta), effects)
    by_part = [
        family.probabilities(pair_logits(basis, at, np.flatnonzero(steps.closed == part)[ends])).numpy()
        for part in range(1 + steps.separated)
    ]
    if not steps.separated:
        return by_part[0]
    # An outcome's number has a bit for each direction. Formation tells the new ties, and persistence the old.
    old = steps.dyadic[PREVIOUS]
    ends = np.flatnonzero(~steps.closed)[ends]
    before = (entries(old, ends) + 2 * steps.directed * entries(old, ends[:, ::-1])).astype(int)[:, None]
    outcomes = np.arange(by_part[0].shape[1])
    (formed, kept) = by_part
    return np.take_along_axis(formed, outcomes | before, 1) * np.take_along_axis(kept, outcomes & before, 1)


def run_forward(
    model: Model,
    fitted: G,
    parameters: Parameters,
    modes: np.ndarray | None,
    length: int,
    rng: np.random.Generator,
) -> G:
    """The last wave and so many after it, in which the attributes stay as they were."""
    name, wave = [*fitted.persons.panel.items()][-1]
    waves = {name: wave}
    for k in range(1, length + 1):
        drawn = rejoined(next(model.draws(onward(model, fitted, wave), parameters, rng, lambda: modes)))
        there = np.isin(np.arange(wave.n_nodes), drawn.person).astype(float)
        wave = replace(wave, ties=drawn.person[drawn.ties], nodes=wave.nodes.assign(**{PRESENT: there}))
        waves[str(int(name) + k) if name.isdecimal() else f"{name}+{k}"] = wave
    forecast: Any = replace(fitted.persons, panel=waves, ties=wave.ties, notices=(), facts=())
    return forecast
