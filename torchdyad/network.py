"""``Network`` and ``read_network``: the way in for every kind of data."""

import html
import os
import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchdyad import limits
from torchdyad.data.graph import Graph, distinct_keys, key_pairs, pair_keys
from torchdyad.data.labels import id_labels
from torchdyad.data.record import Reading, Record
from torchdyad.formula.overview import attribute_table
from torchdyad.formula.screening import reading_of, retyped
from torchdyad.io.cleaning.members import members, two_mode_members
from torchdyad.io.cleaning.pairs import clean_ties, covariate, decide_direction, locate, structural_ties
from torchdyad.io.covariates import covariate_from, pair_values
from torchdyad.io.ids import possible_ids
from torchdyad.io.nodes import in_block, read_nodes
from torchdyad.io.sources import companions, is_path, node_table, ties_from
from torchdyad.io.stacking import stacked
from torchdyad.io.ties import Ties
from torchdyad.messages import InputError, Notice, announce, count, listing
from torchdyad.options import ReadOptions, from_keywords
from torchdyad.signatures import reading_with


class Network(Graph):
    """Nodes with attributes, and the ties among them. ``read_network`` makes one from any source.

    Attributes:
        nodes: The attributes, indexed by id.
        edges: The ties by id.
        directed: Whether ties have a direction.
        notices: What was dropped or assumed on reading.
    """

    @property
    def reading(self) -> Reading:
        """How the input was read, with the options that say otherwise. Print it."""
        return reading_of(self)

    def _repr_html_(self) -> str:
        table = attribute_table(self).to_html() if len(self.nodes.columns) else ""
        counts = html.escape(self.reading.counts)
        return f'<div class="tex2jax_ignore mathjax_ignore"><p>{counts}</p>{table}</div>'

    @staticmethod
    def stack(
        networks: Mapping[Any, Any], name: str = "block", attributes: pd.DataFrame | None = None
    ) -> "Network":
        """Separate networks as the blocks of one. Their ids may repeat, and become "block:id".

        Args:
            networks: By name, each a ``Network`` or a graph that ``read_network`` takes.
            name: The new column that holds those names.
            attributes: Attributes of whole blocks, indexed by name.
        """
        with warnings.catch_warnings(action="ignore", category=Notice):
            parts = {
                key: each if isinstance(each, Network) else read_network(each)
                for key, each in networks.items()
            }
        return retyped(Network(**stacked(parts, name, attributes)), Record(name))

    @staticmethod
    def from_pandas(
        edges: pd.DataFrame, nodes: pd.DataFrame | None = None, directed: bool | None = None, **options: Any
    ) -> "Network":
        """``read_network`` for an edge list with the columns source and target, and a node table with id."""
        return read_network(edges, nodes, directed=directed, **options)


@reading_with(ReadOptions)
def read_network(edges: Any, nodes: Any = None, **options: Any) -> Network:
    """Read a network from files or Python objects.

    Args:
        edges: An edge list, an adjacency matrix or a whole graph: a path, a DataFrame, a NumPy, SciPy or
            torch array, or a networkx, igraph or PyTorch Geometric graph. The files of a folder are blocks.
        nodes: The node attributes: a path, a DataFrame, or a mapping from id to tags or attributes. A list of
            paths or DataFrames is joined by id; with two modes, it has a table for each.
        **options: The fields of ``torchdyad.options.ReadOptions``, such as ``directed=False``.

    Example:
        >>> network = read_network("friendship.csv", nodes="nodes.csv")
    """
    settings = from_keywords(ReadOptions, options)
    try:
        network = (_read_folder if is_path(edges) and os.path.isdir(edges) else _read)(edges, nodes, settings)
    except MemoryError as error:
        name = edges if is_path(edges) else "The network"
        raise InputError(f"{name} is too large for the memory that is free. {limits.FEWER}") from error
    announce(network.notices)
    return network


def _read_folder(edges: Any, nodes: Any, settings: ReadOptions) -> Network:
    """A block for each file. Its nodes are in the file of the same name, or in rows of one table."""

    def files(folder: Any) -> dict[str, Path]:
        return {
            path.name.partition(".")[0]: path
            for path in sorted(Path(folder).iterdir())
            if path.is_file() and path.name[0] != "."
        }

    name, found = settings.blocks or "block", files(edges)
    if settings.dyadic or settings.unobserved is not None or settings.nonrespondents:
        raise InputError(
            "`dyadic`, `unobserved` and `nonrespondents` would not tell the blocks of a folder apart. Put "
            "all ties into one file with a column of blocks, or use Network.stack."
        )
    tables: Mapping[str, Any] = dict.fromkeys(found)
    if is_path(nodes) and os.path.isdir(nodes):
        tables = files(nodes)
    elif nodes is not None:
        whole = node_table(nodes, settings)
        column = whole.column(name)
        blocks, rest = id_labels(whole.cells[1:, column], whole.where), np.delete(whole.cells, column, 1)
        index = np.arange(len(blocks)) if whole.index is None else whole.index
        tables = {
            key: pd.DataFrame(rest[1:][blocks == key], index[blocks == key], rest[0])
            for key in pd.unique(blocks)
        }
    if not found or (lacking := [key for key in found if key not in tables]):
        fault = f"no nodes are given for {listing(lacking)}" if found else "it holds no file"
        raise InputError(f"The folder {edges} has a network in each file, but {fault}.")
    parts = {key: _read(path, tables[key], replace(settings, blocks=None)) for key, path in found.items()}
    return Network.stack(parts, name)


def _read(edges: Any, nodes: Any, settings: ReadOptions) -> Network:
    several = isinstance(nodes, list | tuple) and all(
        is_path(each) or isinstance(each, pd.DataFrame) for each in nodes
    )
    tables = [
        node_table(each, settings)
        for each in (companions(edges) if nodes is None else nodes if several else [nodes])
    ]
    listed = ties_from(edges, "edges", settings, set().union(*map(possible_ids, tables)))
    record, second, tables = listed.record, None, tables or list(listed.tables)
    if settings.relation and not record.has("relation"):
        raise InputError(
            f"{listed.where} has no relation '{settings.relation}' to choose. Leave out `relation`."
        )
    if settings.two_mode or (settings.two_mode is None and listed.second is not None):
        if settings.directed:
            raise InputError("Ties between two modes have no direction. Leave out `directed`.")
        people, pairs, second = two_mode_members(listed, tables, settings)
        record.note("modes", f"two, as {'asked' if settings.two_mode else 'the source says'}", "two_mode")
    elif listed.second is not None and len(set(listed.ids)) < len(listed.ids):
        raise InputError(
            f"{listed.where} has two modes with the same ids, so they cannot be one. Leave out `two_mode`."
        )
    else:
        people, listed, pairs = members(listed, tables, settings)
    ids, n = people.attributes.index, len(people.attributes)
    limits.check_nodes(n, people.where)
    records = [record, *(table.record for table in tables)]

    ties, unknown, fixed = clean_ties(listed, pairs, n, settings)
    frame = people.attributes
    frame = frame.set_axis(pd.Index(list(map(int, ids)), name="id")) if people.integers else frame
    network = Network(frame, ties, blocks=settings.blocks, second=second)
    if not (inside := network.are_dyads(ties)).all():
        across = count(int((~inside).sum()), "tie")
        record.note("left out", f"{across} across blocks", "blocks")
        record.warn(f"Left out {across} across blocks, as only pairs within a '{settings.blocks}' are dyads.")
        network = replace(network, ties=ties[inside])

    def placed(given: Ties) -> np.ndarray:
        if given.blocks is not None and not pd.Index(given.ids).isin(ids).all():
            return network.pair_positions(
                in_block(given.blocks[:, None], given.ids[given.pairs]), given.where
            )
        if second is None:
            return locate(given, ids, people.where)[given.pairs]
        if given.bare and given.second is not None and np.array_equal(given.second, second):
            return given.pairs
        return replace(network, blocks=None).pair_positions(given.ids[given.pairs], given.where)

    if settings.unobserved is not None:
        given = ties_from(
            settings.unobserved, "unobserved", pair_values(settings, second is not None), set(ids)
        )
        pairs = placed(given)
        unknown = np.concatenate([unknown, pairs if given.weights is None else pairs[given.weights != 0]])
        records.append(given.record)
    silent = (
        network.positions(settings.nonrespondents, "nonrespondents")
        if settings.nonrespondents
        else ties[:0, 0]
    )
    network = _without(network, unknown, silent, record)
    ties, directed = network.ties, False
    if second is None:
        ties, directed = decide_direction(ties, n, settings.directed, listed.directed, record)

    covariates = {}
    for name in settings.covariates:
        given = covariate_from(name, edges, listed, settings, second is not None, set(ids))
        covariates[name] = covariate(given, placed(given), network, directed)
        records.append(given.record)
    network = replace(network, ties=ties, directed=directed, dyadic=covariates)
    network = _isolates(replace(network, structural=structural_ties(network, fixed)), settings, record)
    return replace(
        network,
        notices=tuple(dict.fromkeys(notice for each in records for notice in each.notices)),
        facts=tuple(fact for each in records for fact in each.facts),
        orders={name: order for each in (record, *records[:0:-1]) for name, order in each.orders.items()},
    )


def _isolates(network: Network, options: ReadOptions, record: Record) -> Network:
    """Leave them out if asked. Otherwise say so if there are more than chance explains."""
    n, alone = network.n_nodes, network.degrees == 0
    if options.drop_isolates and alone.any():
        record.note("left out", count(int(alone.sum()), "isolate"), "drop_isolates")
        record.warn(f"Left out {count(int(alone.sum()), 'isolate')}: {listing(network.ids[alone])}.")
        return network.subset(~alone)
    alone &= np.bincount(network.unobserved.ravel(), minlength=n) < network.partners
    expected = np.exp(-network.partners * (network.n_edges / max(network.n_dyads, 1))).sum()
    if network.n_edges and alone.sum() >= max(3, n / 10, 2.5 * expected):
        record.warn(
            f"{int(alone.sum()):,} of {count(n, 'node')} are isolates, with no tie: "
            f"{listing(network.ids[alone])}. They count as having chosen so. If they never took part, that "
            "gives false effects: set drop_isolates=True, or list them in `nonrespondents`."
        )
    return network


def read_attributes(nodes: Any) -> pd.DataFrame:
    """A node table on its own, typed as ``read_network`` would, and indexed by id."""
    options = ReadOptions()
    found = read_nodes(node_table(nodes, options), options)
    return found.attributes.rename(index=int) if found.integers else found.attributes


def _without(network: Network, pairs: np.ndarray, nonrespondents: np.ndarray, record: Record) -> Network:
    """The network with these pairs, and all pairs of these nodes, marked unobserved."""
    n = network.n_nodes
    size = len(pairs) + int(network.partners[nonrespondents].sum())
    limits.check(size, limits.UNOBSERVED_DYADS, "Unobserved dyads", "Leave those nodes out.")
    limits.afford(80 * size, "The list of unobserved dyads")
    pairs = np.concatenate([pairs, network.pairs_of(nonrespondents)]) if len(nonrespondents) else pairs
    keys = distinct_keys(pair_keys(pairs[network.are_dyads(pairs)], n))
    if not len(keys):
        return network
    lost = np.isin(pair_keys(network.ties, n), keys)
    if len(keys) == network.n_dyads:
        raise InputError(
            "Every dyad is unobserved in at least one direction. Check `missing_values` and `unobserved`; if "
            "blank cells mean no tie, fill them with 0."
        )
    notice = f"Left {count(len(keys), 'unobserved dyad')} out of the likelihood"
    notice += f", with the {count(int(lost.sum()), 'tie')} reported in them." if lost.any() else "."
    record.note("left out", count(len(keys), "unobserved dyad"), "unobserved", "nonrespondents")
    record.warn(notice)
    return replace(network, ties=network.ties[~lost], unobserved=key_pairs(keys, n))
