"""Exact draws of a network from the model."""

import itertools
from collections.abc import Callable, Iterator

import numpy as np
import torch

from torchdyad.data.graph import G, pair_keys
from torchdyad.engine.design.basis import Basis
from torchdyad.engine.design.expansion import Expansion
from torchdyad.engine.design.predictor import Predictor, expand, pair_logits
from torchdyad.engine.sums.dyads import DyadSum
from torchdyad.support import thresholds

_CLASSES = 40


def draw_networks(
    model: Expansion,
    network: G,
    theta: np.ndarray,
    rng: np.random.Generator,
    effects: Callable[[], np.ndarray | None] = lambda: None,
) -> Iterator[G]:
    """Endless copies of ``network`` with new ties. Unobserved dyads stay unobserved.

    ``effects`` gives the nodes' own (n, sides) effects for each copy.
    """
    # The tile size is fixed, so that a seed gives the same network whatever the fit's settings.
    dyads = DyadSum(model, network, tile_size=384, cellwise=True)
    while True:
        added = None if (own := effects()) is None else torch.from_numpy(own.T)
        thinned = None
        with torch.inference_mode():
            if network.partners.max() >= thresholds.THINNED_NODES:
                at = expand(
                    dyads.basis, torch.as_tensor(theta), None if added is None else added[:, network.person]
                )
                thinned = _by_thinning(dyads.basis, at, dyads.profiles.basis.nodes, rng)
            ties = np.concatenate(
                _by_tiles(dyads, dyads.predictor(theta, added), rng) if thinned is None else thinned
            )
        yield network.with_ties(ties[:, :2], None if model.family.binary else ties[:, 2])


def _by_tiles(dyads: DyadSum, at: Predictor, rng: np.random.Generator) -> list[np.ndarray]:
    node = dyads.profiles.basis.nodes
    family = dyads.family
    ties = []
    for tile, values in dyads.scan(at):
        means = values.numpy()
        draw = rng.random(tile.shape)
        i, j = np.divmod(np.flatnonzero(draw < family.any_tie(means)), tile.shape[1])
        pairs = np.stack([node[tile.rows][i], node[tile.columns][j]], axis=1)
        ties.append(family.drawn(pairs, means[:, i, j], draw[i, j], rng))
    return ties


def _by_thinning(
    basis: Basis, at: Predictor, nodes: np.ndarray, rng: np.random.Generator
) -> list[np.ndarray] | None:
    """Draw candidates at a bound on their chance, and thin them. None if no bound is tight enough.

    The ``nodes``, in their order, are sorted into classes by their part of the bound, so time is linear in
    the candidates.
    """
    network = basis.network
    family = basis.model.family
    if (bounded := _bounds(basis, at)) is None:
        return None
    levels, surplus = bounded
    steps = np.ceil((levels - levels.min()) / max(np.ptp(levels) / _CLASSES, 0.15)).astype(int)
    keys = network.cells[0] * (_CLASSES + 2) + steps
    order = nodes[np.argsort(keys[nodes], kind="stable")]
    by_cell: dict[int, list[tuple[np.ndarray, float]]] = {}
    for members in np.split(order, np.flatnonzero(np.diff(keys[order])) + 1):
        by_cell.setdefault(keys[members[0]] // (_CLASSES + 2), []).append((members, levels[members].max()))
    if network.two_mode:
        meetings = [
            pair
            for cell in by_cell
            if cell % 2 == 0
            for pair in itertools.product(by_cell[cell], by_cell.get(cell + 1, ()))
        ]
    else:
        meetings = [
            pair for each in by_cell.values() for pair in itertools.combinations_with_replacement(each, 2)
        ]
    highest = torch.tensor([a[1] + b[1] for a, b in meetings])
    chances = family.any_tie(
        family.means(family.outcome_logits([highest] * 2, highest.new_tensor(surplus))).T
    ).numpy()
    sizes = np.array([len(a[0]) * len(b[0]) for a, b in meetings])
    if thresholds.CANDIDATE_COST * (sizes @ chances) > network.n_dyads:
        return None

    ties = [np.empty((0, 3 - family.binary), np.int64)]
    hidden = pair_keys(network.unobserved, network.n_nodes)
    for ((first, _), (second, _)), size, chance in zip(meetings, sizes, chances, strict=True):
        i, j = np.divmod(_successes(size, chance, rng), len(second))
        pairs = np.stack([first[i], second[j]], 1)[i < j if first is second else slice(None)]
        if len(hidden):
            pairs = pairs[~np.isin(pair_keys(pairs, network.n_nodes), hidden)]
        if len(pairs):
            means = family.means(pair_logits(basis, at, pairs)).numpy().T
            draw = chance * rng.random(len(pairs))
            kept = draw < family.any_tie(means)
            ties.append(family.drawn(pairs[kept], means[:, kept], draw[kept], rng))
    return ties


def _successes(trials: int, chance: float, rng: np.random.Generator) -> np.ndarray:
    """Which of so many trials succeed, by skipping ahead geometrically."""
    runs = [np.empty(0, np.int64)]
    reached = -1
    while chance > 0 and reached < trials:
        skips = rng.geometric(chance, int(1.1 * chance * (trials - reached)) + 10)
        runs.append(reached + np.cumsum(np.minimum(skips, trials + 1)))
        reached = runs[-1][-1]
    places = np.concatenate(runs)
    return places[places < trials]


def _bounds(basis: Basis, at: Predictor) -> tuple[np.ndarray, float] | None:
    """Levels with u_ij ≤ level_i + level_j, and the most that a mutual dyad adds."""
    ranges = [basis.terms.similarities[slot][1].bounds(basis.encoded[slot]) for slot in basis.dense_slots]
    for covariate in basis.covariates:
        values = covariate.matrix.data
        has_two_layers = basis.terms.directed and not covariate.is_symmetric
        ranges += [(values.min(initial=0), values.max(initial=0))] * (1 + has_two_layers)
    if None in ranges or len(ranges) != basis.n_layers or basis.terms.restricted:
        return None

    def dense(coefficients: torch.Tensor) -> float:
        return float((np.reshape(ranges, (-1, 2)) * coefficients.numpy()[:, None]).max(1).sum())  # type: ignore[arg-type]

    def crossed(left: np.ndarray) -> np.ndarray:
        return np.maximum(left * y.min(0, initial=np.inf), left * y.max(0, initial=-np.inf)).sum(1)

    left = at.left.numpy()
    right = at.right.numpy()
    y = basis.y.numpy()
    v = at.v.numpy()
    scaled = v * at.products.numpy()
    # γ v_i v_j ≤ |γ| (v_i² + v_j²) / 2, and it is at most 0 where γ is negative and no v is.
    half = np.where((v >= 0).all(0), np.maximum(scaled * v, 0), np.abs(scaled * v)).sum(1) / 2
    sends = left[:, 0] + half + crossed(left[:, 2:])
    receives = right[:, 1] + half
    sends += dense(at.forth)
    if basis.network.second is not None:
        return np.where(basis.network.second, receives, sends), 0.0
    shift = (sends.mean() - receives.mean()) / 2
    if basis.terms.directed:
        surplus = float(at.reciprocity) + crossed(at.mutual_left.numpy()).max() + dense(at.mutual)
    else:
        surplus = 0.0
    return np.maximum(sends - shift, receives + shift), surplus
