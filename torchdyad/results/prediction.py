"""Probabilities of ties, by node id."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchdyad.data.changes import entries
from torchdyad.data.graph import Graph, id_pairs, pair_keys
from torchdyad.engine.autograd import unencoded_basis
from torchdyad.engine.design.predictor import expand, pair_logits
from torchdyad.engine.families.family import Family
from torchdyad.engine.latent.effects import KnownEffects
from torchdyad.engine.loss import Loss
from torchdyad.engine.sums.dyads import DyadSum, Placement
from torchdyad.estimators.base import Estimate
from torchdyad.messages import InputError, listing
from torchdyad.model.effects.base import FittedEffect
from torchdyad.model.effects.blocks import BlockIntercepts
from torchdyad.model.effects.nodes import RandomNodeEffects
from torchdyad.model.module import DyadModel
from torchdyad.network import read_attributes
from torchdyad.results.new_nodes import with_more_ties, with_nodes

_MOST_SHOWN = 20_000
_FEWEST_SETS = 6


@torch.no_grad()
def predict(
    model: DyadModel,
    network: Graph,
    theta: np.ndarray,
    estimate: Estimate,
    pairs: Any,
    nodes: Any = None,
    ties: Any = None,
    density: float = 0.0,
) -> pd.DataFrame:
    """The probabilities of the outcomes of some pairs of ids, given the effects of the ``estimate``.

    The work is done on the model's device.

    Args:
        nodes: A table of new nodes, or of other attributes for known ones; or None.
        ties: Further pairs of ids that are known to be tied; or None.
        density: The share of dyads whose ties encoders were given in the fit.
    """
    given = id_pairs(pairs)
    extended = network
    if nodes is not None:
        _require_new_nodes_have_effects(estimate)
        targets = given[:, 1] if ties is None else np.r_[given[:, 1], id_pairs(ties)[:, 1]]
        extended = with_nodes(model.terms, network, read_attributes(nodes), targets, ties)
    elif ties is not None:
        extended = with_more_ties(network, ties)
    positions = extended.pair_positions(given)
    # A tie between two modes runs from the first, whichever way it is asked for.
    ends = positions
    if extended.second is not None:
        ends = np.where(extended.second[positions[:, :1]], positions[:, ::-1], positions)
    by_set = _logits(model, extended, theta, ends, density)
    chances = sum(
        weights[:, None]
        * _chances(model.family, logits, estimate, network, extended, ends, nodes is not None)
        for weights, logits in by_set
    )
    return outcome_table(model.family, extended, positions, np.asarray(chances))


def _chances(
    family: Family,
    logits: torch.Tensor,
    estimate: Estimate,
    network: Graph,
    extended: Graph,
    ends: np.ndarray,
    has_new_nodes: bool,
) -> np.ndarray:
    """``Family.predicted`` for (m, 2) dyads of the ``extended`` network, with the effects added."""
    if not has_new_nodes:
        posterior = estimate.posterior_added(network)
        chances = sum(family.predicted(logits + _added_logits(family, added, ends)) for added in posterior)
        return np.asarray(chances) / len(posterior)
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
        return _with_effects(family, logits.numpy(), node_effects, fitted_ends)
    return family.predicted(logits).numpy()


def _logits(
    model: DyadModel, network: Graph, theta: np.ndarray, ends: np.ndarray, density: float
) -> list[tuple[np.ndarray, torch.Tensor]]:
    """The (m, outcomes) logits of (m, 2) dyads on the host, with (m,) weights for their probabilities.

    θ suits an encoder that is given the ties of a ``density`` of all dyads, and more would overstate the
    chances. So it gets several such sets in turn. A set that holds a dyad's own tie has no weight for it.
    """
    basis = unencoded_basis(model, network)
    nodes = np.unique(ends)

    def logits(messages: np.ndarray | None) -> torch.Tensor:
        encoded = basis.encoded_at(nodes, messages)
        return pair_logits(encoded, expand(encoded, encoded.x.new_tensor(theta)), ends).cpu()

    if not model.terms.seeing_ties:
        return [(np.ones(len(ends)), logits(None))]
    n = network.n_nodes
    n_sets = max(_FEWEST_SETS, math.ceil(1 / (1 - density) - 1e-9))
    keys = pair_keys(network.ties, n)
    # Each dyad has a place on a circle, and each set leaves out one arc of it.
    places = pd.util.hash_array(keys) / 2.0**64
    sets = [(places - k / n_sets) % 1 >= 1 - density for k in range(n_sets)]
    is_fair = np.array([~np.isin(pair_keys(ends, n), keys[given]) for given in sets])
    return list(zip(is_fair / is_fair.sum(0), (logits(network.ties[given]) for given in sets), strict=True))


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
    offsets = fitted[:, 0] + fitted[:, 1, ::-1]
    sides = slice(family.sides)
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
    points = np.zeros((1, len(covariance)))
    weights = np.ones(1)
    values, axes = np.linalg.eigh(covariance)
    for sd, axis in zip(np.sqrt(values[values > 1e-12]), axes.T[values > 1e-12], strict=True):
        z = np.linspace(-6 - sd, 6 + sd, 2 * int((6 + sd) * max(1.4, 1.4 * sd)) + 1)
        points = (points[:, None] + sd * z[:, None] * axis).reshape(-1, len(axis))
        weights = np.outer(weights, np.exp(-(z**2) / 2)).ravel()
    return points, weights / weights.sum()


@torch.inference_mode()
def likeliest(
    model: DyadModel, network: Graph, theta: np.ndarray, modes: np.ndarray | None, k: int
) -> pd.DataFrame:
    """The k likeliest ties that are absent or unobserved, given the (n, sides) node effects in ``modes``."""
    # Unobserved dyads are candidates too.
    everyone = DyadSum(
        model,
        replace(network, unobserved=network.unobserved[:0]),
        cellwise=True,
        caches=False,
        placement=Placement(model.theta.device),
    )
    dyads, at = Loss.of(everyone, KnownEffects(modes)).point(theta)
    node = dyads.profiles.basis.nodes
    best = np.empty((0, 3))
    bar = 0.0
    for tile, means in dyads.scan(at):
        for side, chances in enumerate(model.family.tie_probabilities(means)):
            flat = chances.flatten().index_fill_(0, dyads.tie_cells[tile][side][0], 0)
            above = (flat > bar).nonzero()[:, 0]
            i, j = np.divmod(above.cpu().numpy(), tile.shape[1])
            ends = [node[tile.rows][i], node[tile.columns][j]][:: 1 - 2 * side]
            rows = np.stack([flat[above].cpu().numpy(), *ends], axis=1)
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
    rng = np.random.default_rng(0)
    n = network.n_nodes
    ends = rng.choice(n, min(_MOST_SHOWN, 2 * network.n_dyads), p=network.partners / network.partners.sum())
    empty = np.stack([ends, network.partner(ends, rng.integers(network.partners[ends]))], 1)
    if not network.directed:
        empty = np.sort(empty, 1)
    empty = empty[
        (entries(network.adjacency(), empty) == 0)
        & ~np.isin(pair_keys(empty, n), pair_keys(network.unobserved, n))
    ]
    tied = rng.permutation(network.n_edges)[:_MOST_SHOWN]
    pairs = np.concatenate([network.ties[tied], empty])
    dyads = DyadSum(model, network, merge=False)
    logits = pair_logits(dyads.basis, expand(dyads.basis, torch.from_numpy(theta)), pairs)
    means = model.family.predicted(logits + KnownEffects(modes).logits(dyads, pairs))[:, 0].numpy()
    zeros = network.n_dyads * model.family.sides - network.n_edges
    weights = np.repeat([network.n_edges / len(tied), zeros / max(len(empty), 1)], [len(tied), len(empty)])
    return np.stack([np.r_[network.sizes[tied], np.zeros(len(empty))], means, weights])
