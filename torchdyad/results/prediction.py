"""Probabilities of ties, by node id."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchdyad.data.changes import entries
from torchdyad.data.columns import MISSING, Columns
from torchdyad.data.derived import derive, source_of
from torchdyad.data.graph import Graph, id_pairs, pair_keys
from torchdyad.data.labels import id_labels
from torchdyad.engine.design.basis import Basis
from torchdyad.engine.design.predictor import expand, pair_logits
from torchdyad.engine.families.family import Family
from torchdyad.engine.latent.effects import KnownEffects
from torchdyad.engine.loss import Loss
from torchdyad.engine.sums.dyads import DyadSum
from torchdyad.estimators.base import Estimate
from torchdyad.messages import InputError, listing
from torchdyad.model.effects.base import FittedEffect
from torchdyad.model.effects.blocks import BlockIntercepts
from torchdyad.model.effects.nodes import RandomNodeEffects
from torchdyad.model.module import DyadModel
from torchdyad.network import read_attributes

_MOST_SHOWN = 20_000


@torch.no_grad()
def predict(
    model: DyadModel, network: Graph, theta: np.ndarray, estimate: Estimate, pairs: Any, nodes: Any
) -> pd.DataFrame:
    """The probabilities of the outcomes of some pairs of ids, given the effects of the ``estimate``.

    Args:
        nodes: A table of new nodes, or of other attributes for known ones; or None.
    """
    given = id_pairs(pairs)
    extended = network
    if nodes is not None:
        _require_new_nodes_have_effects(estimate)
        extended = _with_nodes(model, network, read_attributes(nodes), given[:, 1])
    positions = extended.pair_positions(given)
    # A tie between two modes runs from the first, whichever way it is asked for.
    ends = positions
    if extended.second is not None:
        ends = np.where(extended.second[positions[:, :1]], positions[:, ::-1], positions)
    basis = Basis(model, extended, torch.device("cpu"), merge=False)
    logits = pair_logits(basis, expand(basis, torch.from_numpy(theta)), ends)
    family = model.family
    if nodes is None:
        posterior = estimate.posterior_added(network)
        chances = sum(family.predicted(logits + _added_logits(family, added, ends)) for added in posterior)
        return outcome_table(family, extended, positions, np.asarray(chances) / len(posterior))

    if blocks := estimate.effect(BlockIntercepts):
        intercepts = blocks.effect.table(blocks, network)["intercept"]
        own_blocks = extended.nodes[extended.blocks].to_numpy()[ends[:, 0]]
        if strange := sorted({*own_blocks} - {*intercepts.index}):
            raise InputError(
                f"nodes: the fit has no intercept for the block {listing(strange)}. Use one that it has seen."
            )
        added = torch.tensor(intercepts[own_blocks].to_numpy())
        logits = logits + family.outcome_logits([added] * 2, added.new_zeros(()))
    if node_effects := estimate.effect(RandomNodeEffects):
        fitted_ends = network.labels.get_indexer(extended.labels)[ends]
        return outcome_table(
            family, extended, positions, _with_effects(family, logits.numpy(), node_effects, fitted_ends)
        )
    return outcome_table(family, extended, positions, family.predicted(logits).numpy())


def _require_new_nodes_have_effects(estimate: Estimate) -> None:
    for fitted in estimate.effects:
        if not isinstance(fitted.effect, RandomNodeEffects | BlockIntercepts):
            raise InputError(
                f"New nodes have no {fitted.effect.title}, so their ties cannot be predicted. Leave out "
                "`nodes`."
            )


def _added_logits(family: Family, added: np.ndarray | None, ends: np.ndarray) -> torch.Tensor | float:
    """(m, outcomes): what the nodes' (n, sides) effects add to the logits of the dyads between (m, 2)
    ``ends``.
    """
    if added is None:
        return 0.0
    by_tie = torch.from_numpy(added[ends[:, 0]] + added[ends[:, 1], ::-1])
    return family.outcome_logits(list(by_tie.T[: family.sides]), by_tie.new_zeros(()))


def outcome_table(
    family: Family, network: Graph, positions: np.ndarray, predicted: np.ndarray
) -> pd.DataFrame:
    """From what ``Family.predicted`` gives for (m, 2) dyads."""
    ends = {"source": network.ids[positions[:, 0]], "target": network.ids[positions[:, 1]]}
    return pd.DataFrame(ends | family.columns(predicted))


def _with_effects(family: Family, logits: np.ndarray, effects: FittedEffect, ends: np.ndarray) -> np.ndarray:
    """The outcomes' probabilities given the (m, 2) ``ends``' effects; over Σ where an end is −1."""
    assert effects.covariance is not None
    fitted = effects.values[ends] * (ends >= 0)[:, :, None]
    # In two modes the effects have two sides, and only the first of a tie's two logits exists.
    offsets, sides = fitted[:, 0] + fitted[:, 1, ::-1], slice(family.sides)
    chances = family.predicted(torch.from_numpy(logits)).numpy()
    for first, second in np.unique(ends < 0, axis=0):
        unknown = first * effects.covariance + second * effects.covariance[::-1, ::-1]
        points, weights = _quadrature(unknown[sides, sides])
        rows = np.flatnonzero(((ends < 0) == (first, second)).all(1))
        for piece in np.array_split(rows, 1 + len(rows) * len(points) // 2**20):
            added = torch.from_numpy(offsets[piece, None, sides] + points)
            shifts = family.outcome_logits(list(added.unbind(-1)), added.new_zeros(()))
            chances[piece] = (
                weights @ family.predicted(torch.from_numpy(logits[piece, None]) + shifts).numpy()
            )
    return chances


def _quadrature(covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Points and weights for the mean of a logistic function under N(0, covariance), to about 1e-8.

    Evenly spaced points do better than Gauss and Hermite's once the SD is large.
    """
    points, weights = np.zeros((1, len(covariance))), np.ones(1)
    values, axes = np.linalg.eigh(covariance)
    for sd, axis in zip(np.sqrt(values[values > 1e-12]), axes.T[values > 1e-12], strict=True):
        z = np.linspace(-6 - sd, 6 + sd, 2 * int((6 + sd) * max(1.4, 1.4 * sd)) + 1)
        points = (points[:, None] + sd * z[:, None] * axis).reshape(-1, len(axis))
        weights = np.outer(weights, np.exp(-(z**2) / 2)).ravel()
    return points, weights / weights.sum()


def _with_nodes(model: DyadModel, network: Graph, new: pd.DataFrame, targets: np.ndarray) -> Graph:
    """The network with further nodes, or with other attributes for nodes that it has.

    In two modes, a new node is of the second if it is among the ``targets``.
    """
    if model.terms.couples():
        raise InputError(
            "In this model a tie's chance depends on the other ties, and new nodes have none. Predict among "
            "the fitted nodes, or fit without the terms that depend on other ties."
        )
    if model.terms.covariates:
        raise InputError(
            f"New nodes have no values of {listing(model.terms.covariates)}, "
            "so their ties cannot be predicted."
        )
    columns = list(dict.fromkeys([*model.terms.columns, *filter(None, [network.blocks])]))
    labels, second = pd.Index(id_labels(new.index, "nodes")), network.second
    kept = ~network.labels.isin(labels)
    if second is not None:
        old = network.labels.get_indexer(labels)
        modes = np.where(old < 0, labels.isin(id_labels(targets, "pairs")), second[old])
        second = np.r_[second[kept], modes]
    sources = {
        name: source_of(name, [*new.columns, *(each for each in network.nodes if each not in columns)])
        for name in columns
    }
    bare = network.nodes.drop(columns=[name for name in columns if sources[name] != name])
    new = new.assign(
        **{name: derive(name, new, bare) for name in columns if name not in new and sources[name] in new}
    )
    known, table = Columns(network.nodes), Columns(new.reindex(columns=columns) if network.two_mode else new)
    levelled = {
        name
        for feature, _ in (*model.terms.similarities, *model.terms.effects)
        if feature.kind in ("code", "indicator")
        for name in feature.columns
    }
    for name in columns:
        gaps = table[name].isna()
        if name in levelled and not known.is_tags(name):
            strange = [level for level in table.members(name) if level not in known.members(name)]
            if strange:
                what = (
                    "missing values" if strange == [MISSING] else f"the level {listing(map(repr, strange))}"
                )
                raise InputError(
                    f"nodes: '{name}' has {what}, which the fit has not seen. "
                    f"Use one of {listing(known.members(name))}."
                )
        elif (
            gaps := gaps
            & _needs(known[name], network.second, None if second is None else second[-len(new) :])
        ).any():
            raise InputError(f"nodes: '{name}' is missing for {listing(new.index[gaps])}. Fill it in.")
    added = table.nodes[columns]
    if network.blocks:
        added = added.assign(
            **{network.blocks: pd.Series(id_labels(added[network.blocks], "nodes"), added.index, object)}
        )
    nodes = pd.concat([network.nodes.loc[kept, columns], added])
    return replace(
        network,
        nodes=nodes,
        second=second,
        ties=network.ties[:0],
        unobserved=network.unobserved[:0],
        dyadic={},
        structural=None,
        rows=None,
        values=None,
    )


def _needs(column: pd.Series, fitted: np.ndarray | None, new: np.ndarray | None) -> np.ndarray:
    """Whether new nodes must have a column: as all fitted nodes of their mode do."""
    if fitted is None or new is None:
        return column.notna().to_numpy().all()
    return np.where(new, column[fitted].notna().all(), column[~fitted].notna().all())


@torch.inference_mode()
def likeliest(
    model: DyadModel, network: Graph, theta: np.ndarray, modes: np.ndarray | None, k: int
) -> pd.DataFrame:
    """The k likeliest ties that are absent or unobserved, given the (n, sides) node effects in ``modes``."""
    # Unobserved dyads are candidates too.
    everyone = DyadSum(model, replace(network, unobserved=network.unobserved[:0]), cellwise=True)
    dyads, at = Loss.of(everyone, KnownEffects(modes)).point(theta)
    node, best, bar = dyads.profiles.basis.nodes, np.empty((0, 3)), 0.0
    for tile, means in dyads.scan(at):
        for side, chances in enumerate(model.family.tie_probabilities(means)):
            flat = chances.flatten().index_fill_(0, dyads.tie_cells[tile][side][0], 0).numpy()
            found = np.flatnonzero(flat > bar)
            i, j = np.divmod(found, tile.shape[1])
            ends = [node[tile.rows][i], node[tile.columns][j]][:: 1 - 2 * side]
            rows = np.stack([flat[found], *ends], axis=1)
            if network.structural is not None:
                rows = rows[entries(network.structural, np.stack(ends, 1)) == network.closed[ends[0]]]
            best = np.concatenate([best, rows])
            if len(best) > k:
                best = best[np.argpartition(-best[:, 0], k)[:k]]
                bar = best[:, 0].min()
    best = best[np.lexsort((best[:, 2], best[:, 1], -best[:, 0]))]
    source, target = (network.persons.ids[network.person[ends]] for ends in best[:, 1:].astype(int).T)
    return pd.DataFrame(
        {"source": source, "target": target, "probability" if model.family.binary else "expected": best[:, 0]}
    )


@torch.inference_mode()
def sizes_and_means(
    model: DyadModel, network: Graph, theta: np.ndarray, modes: np.ndarray | None
) -> np.ndarray:
    """(3, k): observed counts, their means, and for how many pairs each stands. Many are sampled."""
    rng, n = np.random.default_rng(0), network.n_nodes
    ends = rng.choice(n, min(_MOST_SHOWN, 2 * network.n_dyads), p=network.partners / network.partners.sum())
    empty = np.stack([ends, network.partner(ends, rng.integers(network.partners[ends]))], 1)
    empty = empty if network.directed else np.sort(empty, 1)
    empty = empty[
        (entries(network.adjacency(), empty) == 0)
        & ~np.isin(pair_keys(empty, n), pair_keys(network.unobserved, n))
    ]
    tied = rng.permutation(network.n_edges)[:_MOST_SHOWN]
    pairs, dyads = np.concatenate([network.ties[tied], empty]), DyadSum(model, network, merge=False)
    logits = pair_logits(dyads.basis, expand(dyads.basis, torch.from_numpy(theta)), pairs)
    means = model.family.predicted(logits + KnownEffects(modes).logits(dyads, pairs))[:, 0].numpy()
    zeros = network.n_dyads * model.family.sides - network.n_edges
    weights = np.repeat([network.n_edges / len(tied), zeros / max(len(empty), 1)], [len(tied), len(empty)])
    return np.stack([np.r_[network.sizes[tied], np.zeros(len(empty))], means, weights])
