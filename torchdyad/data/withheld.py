"""Pairs that are kept out of a fit, to choose λ on or to score it: the user's own, or the last wave's."""

from dataclasses import replace

import numpy as np

from torchdyad.data.changes import entries
from torchdyad.data.graph import G, Graph, Labelled, distinct_keys, key_pairs, pair_keys
from torchdyad.data.panel import at_wave, present
from torchdyad.messages import InputError, count, note

TEST = "test"
VALIDATION = "validation"


def without_pairs(network: G, kept_out: dict[str, Labelled]) -> G:
    """The network in which the dyads of these pairs are unobserved. It remembers them, by their use."""
    n = network.n_nodes
    keys = {use: pair_keys(network.pair_positions(each.pairs, use), n) for use, each in kept_out.items()}
    if len(keys) == 2 and (both := np.intersect1d(keys["validation"], keys["test"])).size:
        first, second = network.ids[key_pairs(both, n)[0]]
        raise InputError(
            f"`validation` and `test` have {count(len(both), 'dyad')} in common, such as '{first}' and "
            f"'{second}'. Leave those out of one."
        )
    hidden = distinct_keys(np.concatenate([pair_keys(network.unobserved, n), *keys.values()]))
    stays = ~np.isin(pair_keys(network.ties, n), hidden)
    text = f"The dyads of {' and '.join(f'`{use}`' for use in keys)} count as unobserved in the fit"
    text += f", with the {count(int((~stays).sum()), 'tie')} in them." if not stays.all() else "."
    rows = network.rows
    if rows is not None:
        kept = ~np.isin(pair_keys(rows.pairs, n), hidden)
        rows = replace(rows, pairs=rows.pairs[kept], values=rows.values[kept], hidden=key_pairs(hidden, n))
    return replace(
        network,
        ties=network.ties[stays],
        values=None if network.values is None else network.values[stays],
        rows=rows,
        unobserved=key_pairs(hidden, n),
        kept_out=kept_out,
        notices=(*network.notices, note("pairs_kept_out", text)),
    )


def without_last_wave(network: G) -> G:
    """The earlier waves. As a test, they remember each pair that is observed in the last two."""
    if len(network.panel) < 3:
        raise InputError(
            f"Holding out the last wave needs at least three, and there are {len(network.panel)}. Leave out "
            "`holdout`, or use criterion='cv'."
        )
    *earlier, last = network.panel
    wave = at_wave(network, last).subset(present(network, last) & present(network, earlier[-1]))
    pairs = wave.pairs_of(np.arange(wave.n_nodes))
    if not wave.directed:
        pairs = pairs[pairs[:, 0] < pairs[:, 1]]
    unknown = at_wave(network, earlier[-1]).subset(network.labels.isin(wave.labels)).unobserved
    hidden = pair_keys(np.concatenate([wave.unobserved, unknown]), wave.n_nodes)
    pairs = pairs[~np.isin(pair_keys(pairs, wave.n_nodes), hidden)]
    if wave.structural is not None:
        pairs = pairs[entries(wave.structural, pairs) == 0]
    text = f"The last wave, '{last}', is held out, and its ties are forecast from the one before."
    return replace(
        network,
        panel={name: network.panel[name] for name in earlier},
        ties=network.panel[earlier[-1]].ties,
        kept_out={TEST: Labelled(wave.labels.to_numpy(str)[pairs], entries(wave.adjacency(), pairs))},
        notices=(*network.notices, note("wave_held_out", text)),
    )


def among(network: Graph, kept_out: Labelled) -> Labelled:
    """Those of the pairs whose nodes the network still has."""
    known = network.labels.get_indexer(kept_out.pairs.ravel()).reshape(-1, 2).min(1) >= 0
    return Labelled(kept_out.pairs[known], kept_out.tied[known])
