"""The same people in several waves, and the graph of steps on which such a network is fitted.

Each wave in ``Graph.panel`` has all the people. Its columns are ``PRESENT``, and the attributes that change.

The graph of steps has a block for each wave but the first, with a copy of each person who is in that wave and
the one before. Separated (Krivitsky and Handcock, 2014), it has two: formation is the union of the two waves,
in which the old ties must exist, and persistence is their intersection, in which no other tie can.
"""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from torchdyad.data.graph import (
    ACTOR,
    FIXED,
    PERSISTS,
    PREVIOUS,
    RETURNED,
    STEP,
    G,
    Graph,
    distinct_keys,
    key_pairs,
    pair_keys,
)
from torchdyad.data.union import disjoint_union
from torchdyad.messages import InputError

PRESENT = "(present)"
_BLOCK = "(block)"
SIGNS = {"form": (1, 0), "persist": (0, 1), "diss": (0, -1)}
"""For each of tergm's operators, how a term counts in formation and in persistence."""


def at_wave(network: G, name: str) -> G:
    """One wave, with all the people and their attributes at that time."""
    wave = network.panel[name]
    changing = {column: cells for column, cells in wave.nodes.items() if column in network.nodes}
    ties = {field: getattr(wave, field) for field in ("ties", "unobserved", "structural")}
    dyadic = {key: wave.dyadic.get(key, matrix) for key, matrix in network.dyadic.items()}
    return replace(network, nodes=network.nodes.assign(**changing), dyadic=dyadic, panel={}, **ties)


def present(network: Graph, name: str) -> np.ndarray:
    """(n,) who is in a wave."""
    return network.panel[name].nodes[PRESENT].to_numpy(bool)


def steps_of(network: G) -> G:
    """The graph of steps. Its ties are the later waves', and its attributes as ``covariates_at`` says."""
    n = network.n_nodes
    parts = []
    for earlier, later in itertools.pairwise(network.panel):
        before = at_wave(network, earlier)
        after = at_wave(network, later)
        hidden = distinct_keys(pair_keys(np.concatenate([before.unobserved, after.unobserved]), n))
        old, new = (_matrix(each.adjacency(), hidden) for each in (before, after))
        fixed = sparse.csr_array((n, n)) if after.structural is None else _matrix(after.structural, hidden)
        blocks = [f"{later}|{code}" for code in network.block_codes]
        explaining = after if network.covariates_at == "later" else before
        nodes = explaining.nodes.assign(**{ACTOR: np.arange(n, dtype=float), STEP: later, _BLOCK: blocks})
        step = replace(
            before,
            nodes=nodes.astype({STEP: object, _BLOCK: object}).set_axis(
                _ids(network.labels + f" (wave {earlier})")
            ),
            ties=_ties(new, network.directed),
            unobserved=key_pairs(hidden, n),
            structural=fixed if fixed.nnz else None,
            dyadic={**explaining.dyadic, PREVIOUS: old, RETURNED: sparse.csr_array(old.T), FIXED: fixed},
        )
        in_both = present(network, earlier) & present(network, later)
        parts.append(step.subset(in_both & _in_observed_blocks(step)))
        if in_both.sum() < 2:
            raise InputError(
                f"The waves '{earlier}' and '{later}' have no two people in common. Check their ids."
            )
    return replace(disjoint_union(parts, pd.concat([part.nodes for part in parts]), _BLOCK), actors=network)


def _in_observed_blocks(step: Graph) -> np.ndarray:
    """(n,) whether any dyad of each node's block is observed."""
    hidden = np.bincount(step.unobserved.ravel(), minlength=step.n_nodes)
    codes = step.block_codes
    return ((np.bincount(codes, step.partners - hidden) > 0) | (np.bincount(codes, hidden) == 0))[codes]


def separated(steps: G) -> G:
    """The graph of steps with a part for formation and one for persistence."""
    old = steps.dyadic[PREVIOUS]
    new = steps.adjacency()
    fixed = abs(steps.dyadic[FIXED])
    kept = old.multiply(new)
    structural = steps.dyadic[FIXED]
    rules = [old + structural.multiply(fixed - fixed.multiply(old)), old + structural.multiply(old)]
    parts = [
        replace(steps, ties=_ties(ties, steps.directed), structural=_matrix(rule))
        for ties, rule in zip((old + new - kept, kept), rules, strict=True)
    ]
    forming = steps.nodes.assign(**{PERSISTS: 0.0})
    keeping = steps.nodes.assign(**{PERSISTS: 1.0})
    keeping[_BLOCK] += "|kept"
    return disjoint_union(
        parts, pd.concat([forming, keeping.set_axis(_ids(steps.labels + ", kept"))]), _BLOCK
    )


def rejoined(steps: G) -> G:
    """The reverse of ``separated``, for any ties that it allows."""
    if not steps.separated:
        return steps
    forming = steps.subset(~steps.closed)
    keeping = steps.subset(steps.closed)
    ties = forming.adjacency() - forming.dyadic[PREVIOUS] + keeping.adjacency()
    nodes = forming.nodes.drop(columns=PERSISTS)
    fixed = forming.dyadic[FIXED]
    return replace(
        forming, nodes=nodes, ties=_ties(ties, steps.directed), structural=fixed if fixed.nnz else None
    )


def turnover(steps: Graph) -> pd.DataFrame:
    """By the later wave of each step: how many ties were made, kept and lost, in dyads that both observed."""
    steps = rejoined(steps)
    old = steps.dyadic[PREVIOUS]
    new = steps.adjacency()
    kept = old.multiply(new)
    sent = {"made": (new - kept).sum(1), "kept": kept.sum(1), "lost": (old - kept).sum(1)}
    table = pd.DataFrame(sent).groupby(steps.nodes[STEP].to_numpy(), sort=False).sum()
    return (table // (2 - steps.directed)).astype(int).rename_axis("wave")


def signs_of(part: str, steps: Graph) -> np.ndarray:
    """(n,) how a term of this part counts at each node."""
    if part:
        return np.array(SIGNS[part], float)[steps.closed.astype(int)]
    return np.ones(steps.n_nodes)


def _ids(labels: pd.Index) -> pd.Index:
    return pd.Index(labels, dtype=object, name="id")


def _matrix(matrix: sparse.sparray, hidden: np.ndarray | None = None) -> sparse.csr_array:
    """Without stored zeros, and without the dyads of the ``hidden`` keys."""
    cells = sparse.coo_array(matrix)
    pairs = np.stack([cells.row, cells.col], 1).astype(np.int64)
    shown = cells.data != 0
    if hidden is not None:
        shown &= ~np.isin(pair_keys(pairs, cells.shape[0]), hidden)
    return sparse.csr_array((cells.data[shown], tuple(pairs[shown].T)), shape=cells.shape)


def _ties(matrix: sparse.sparray, directed: bool) -> np.ndarray:
    pairs = np.transpose(_matrix(matrix).nonzero()).astype(np.int64)
    return pairs if directed else pairs[pairs[:, 0] < pairs[:, 1]]
