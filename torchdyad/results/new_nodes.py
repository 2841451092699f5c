"""A fitted network with further nodes, for predicting their ties."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from torchdyad.data.columns import MISSING, Columns
from torchdyad.data.derived import derive, source_of
from torchdyad.data.graph import Graph, distinct_keys, key_pairs
from torchdyad.data.labels import id_labels
from torchdyad.messages import InputError, listing
from torchdyad.terms import Terms


def with_nodes(terms: Terms, network: Graph, new: pd.DataFrame, targets: np.ndarray, ties: Any) -> Graph:
    """The network with further nodes, or with other attributes for nodes that it has.

    Args:
        targets: Ids. In two modes, a new node is of the second if it is among them.
        ties: Pairs of ids that are known to be tied besides those of the network; or None.
    """
    if terms.couples() and ties is None:
        raise InputError(
            "In this model a tie's chance depends on the other ties, and new nodes have none. Give those "
            "that are known as `ties`, if only an empty list; or fit without such terms."
        )
    if terms.covariates:
        raise InputError(
            f"New nodes have no values of {listing(terms.covariates)}, so their ties cannot be predicted."
        )
    labels = pd.Index(id_labels(new.index, "nodes"))
    old = network.labels.get_indexer(labels)
    modes = None
    if network.second is not None:
        modes = np.where(old < 0, labels.isin(id_labels(targets, "pairs")), network.second[old])
    added = _attributes(terms, network, new, modes)

    # The fitted nodes keep their places, and so their ties.
    n_new = int((old < 0).sum())
    rows = np.arange(network.n_nodes + n_new)
    rows[np.where(old < 0, network.n_nodes + np.cumsum(old < 0) - 1, old)] = network.n_nodes + np.arange(
        len(new)
    )
    extended = replace(
        network,
        nodes=pd.concat([network.nodes[added.columns], added]).iloc[rows],
        second=None if modes is None else np.concatenate([np.asarray(network.second), modes])[rows],
        dyadic={},
        structural=None,
        rows=None,
        values=None,
    )
    return extended if ties is None else with_more_ties(extended, ties)


def with_more_ties(network: Graph, ties: Any) -> Graph:
    """The network with these pairs of ids tied as well."""
    more = network.pair_positions(ties, "ties")
    both = np.concatenate([network.ties, more])
    if network.second is not None:
        both = np.where(network.second[both[:, :1]], both[:, ::-1], both)
    elif not network.directed:
        both = np.sort(both, 1)
    n = network.n_nodes
    return replace(network, ties=key_pairs(distinct_keys(both @ (n, 1)), n), values=None, rows=None)


def _attributes(terms: Terms, network: Graph, new: pd.DataFrame, modes: np.ndarray | None) -> pd.DataFrame:
    """The new nodes' values of the columns that the model reads. Refuses gaps and unknown levels."""
    columns = list(dict.fromkeys([*terms.columns, *filter(None, [network.blocks])]))
    plain = [*new.columns, *(name for name in network.nodes if name not in columns)]
    sources = {name: source_of(name, plain) for name in columns}
    bare = network.nodes.drop(columns=[name for name in columns if sources[name] != name])
    derivable = [name for name in columns if name not in new and sources[name] in new]
    new = new.assign(**{name: derive(name, new, bare) for name in derivable})

    known = Columns(network.nodes)
    table = Columns(new.reindex(columns=columns) if network.two_mode else new)
    features = [feature for feature, _ in (*terms.similarities, *terms.effects)]
    levelled = {name for each in features if each.kind in ("code", "indicator") for name in each.columns}
    for name in columns:
        if name in levelled and not known.is_tags(name):
            _require_known_levels(name, table, known)
            continue
        gaps = table[name].isna() & _needs(known[name], network.second, modes)
        if gaps.any():
            raise InputError(f"nodes: '{name}' is missing for {listing(new.index[gaps])}. Fill it in.")
    added = table.nodes[columns]
    if network.blocks:
        blocks = pd.Series(id_labels(added[network.blocks], "nodes"), added.index, object)
        added = added.assign(**{network.blocks: blocks})
    return added


def _require_known_levels(name: str, table: Columns, known: Columns) -> None:
    strange = [level for level in table.members(name) if level not in known.members(name)]
    if strange:
        what = "missing values" if strange == [MISSING] else f"the level {listing(map(repr, strange))}"
        raise InputError(
            f"nodes: '{name}' has {what}, which the fit has not seen. Use one of "
            f"{listing(known.members(name))}."
        )


def _needs(column: pd.Series, fitted: np.ndarray | None, new: np.ndarray | None) -> np.ndarray:
    """Whether new nodes must have a column: as all fitted nodes of their mode do."""
    if fitted is None or new is None:
        return column.notna().to_numpy().all()
    return np.where(new, column[fitted].notna().all(), column[~fitted].notna().all())
