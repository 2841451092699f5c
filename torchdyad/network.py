"""``Network`` and ``read_network``: the way in for every kind of data."""

import html
import os
import warnings
from collections.abc import Mapping
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchdyad.data.counts import as_counts
from torchdyad.data.graph import Graph
from torchdyad.data.labels import id_labels
from torchdyad.data.panel import at_wave, present
from torchdyad.data.record import Reading, Record
from torchdyad.data.sample import listed
from torchdyad.formula.overview import attribute_table
from torchdyad.formula.screening import reading_of, retyped
from torchdyad.io.assembly import assembled, node_tables
from torchdyad.io.ids import possible_ids
from torchdyad.io.nodes import read_nodes
from torchdyad.io.panel import read_waves
from torchdyad.io.sources import is_path, networks_in, node_table, ties_from
from torchdyad.io.stacking import stacked
from torchdyad.messages import InputError, Notice, announce, listing
from torchdyad.options import ReadOptions, from_keywords
from torchdyad.support import limits
from torchdyad.support.signatures import reading_with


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

    @property
    def weights(self) -> pd.Series:
        """The size of each tie by source and target, as a model of counts takes it."""
        return as_counts(self).edges.set_index(["source", "target"])["weight"]

    @property
    def waves(self) -> dict[str, "Network"]:
        """By name, each wave as a network of those who are in it. Empty unless it was read with ``waves``."""
        return {name: at_wave(self, name).subset(present(self, name)) for name in self.panel}

    @property
    def sample(self) -> pd.DataFrame:
        """By block and wave: the ``nodes`` that are listed, those who ``answered``, and the ``ties``."""
        return listed(self)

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
        return retyped(stacked(parts, name, attributes), Record(name))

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
            With ``waves=True`` or ``blocks=True``, also a list or a mapping of these or of networks, a
            three-way array, or an R file with several networks.
        nodes: The node attributes: a path, a DataFrame, or a mapping from id to tags or attributes. A list of
            paths or DataFrames is joined by id; with two modes, it has a table for each.
        **options: The fields of ``torchdyad.options.ReadOptions``, such as ``directed=False``.

    Example:
        >>> network = read_network("friendship.csv", nodes="nodes.csv")
    """
    settings = from_keywords(ReadOptions, options)
    try:
        if settings.waves:
            network = retyped(_as_network(read_waves(edges, nodes, settings)), Record("waves"))
        elif settings.blocks is True or (is_path(edges) and os.path.isdir(edges)):
            network = _read_blocks(edges, nodes, settings)
        else:
            network = _read(edges, nodes, settings)
    except MemoryError as error:
        name = edges if is_path(edges) else "The network"
        raise InputError(f"{name} is too large for the memory that is free. {limits.FEWER}") from error
    announce(network.notices)
    return network


def _files_in(folder: Any) -> dict[str, Path]:
    paths = sorted(Path(folder).iterdir())
    return {path.name.partition(".")[0]: path for path in paths if path.is_file() and path.name[0] != "."}


def _read_blocks(edges: Any, nodes: Any, settings: ReadOptions) -> Network:
    """A block for each file of a folder, or for each network of a list, a mapping or an R file."""
    is_folder = is_path(edges) and os.path.isdir(edges)
    found = _files_in(edges) if is_folder else networks_in(edges, settings)
    where = f"The folder {edges}" if is_folder else edges if is_path(edges) else "edges"
    if found is None:
        raise InputError(f"{where} holds one network. Name the column of its blocks in `blocks`.")
    if settings.dyadic or settings.unobserved is not None or len(settings.nonrespondents):
        raise InputError(
            "`dyadic`, `unobserved` and `nonrespondents` would not tell the blocks of a folder or a list "
            "apart. Put all ties into one file with a column of blocks, or use Network.stack."
        )
    name = settings.block_column or "block"
    tables = _tables_by_block(nodes, list(found), name, settings)
    if not found or (lacking := [key for key in found if key not in tables]):
        fault = f"no nodes are given for {listing(lacking)}" if found else "it holds no file"
        raise InputError(f"{where} should have a network for each block, but {fault}.")
    parts = {}
    for key, source in found.items():
        is_read = isinstance(source, Network) and tables[key] is None
        parts[key] = source if is_read else _read(source, tables[key], replace(settings, blocks=None))
    return Network.stack(parts, name)


def _tables_by_block(nodes: Any, keys: list[str], name: str, settings: ReadOptions) -> Mapping[str, Any]:
    """The nodes of each block: the files of a folder, a list in order, or the rows by the column ``name``."""
    if nodes is None:
        return dict.fromkeys(keys)
    if is_path(nodes) and os.path.isdir(nodes):
        return _files_in(nodes)
    if isinstance(nodes, list | tuple) and len(nodes) == len(keys) and settings.blocks is True:
        return dict(zip(keys, nodes, strict=True))
    whole = node_table(nodes, settings)
    column = whole.column(name)
    blocks = id_labels(whole.cells[1:, column], whole.where)
    rest = np.delete(whole.cells, column, 1)
    index = np.arange(len(blocks)) if whole.index is None else whole.index
    return {
        key: pd.DataFrame(rest[1:][blocks == key], index[blocks == key], rest[0]) for key in pd.unique(blocks)
    }


def _read(edges: Any, nodes: Any, settings: ReadOptions) -> Network:
    tables = node_tables(edges, nodes, settings)
    listed = ties_from(edges, "edges", settings, set().union(*map(possible_ids, tables)))
    return _as_network(assembled(edges, listed, tables, settings))


def _as_network(graph: Graph) -> Network:
    return Network(**{each.name: getattr(graph, each.name) for each in fields(graph)})


def read_attributes(nodes: Any) -> pd.DataFrame:
    """A node table on its own, typed as ``read_network`` would, and indexed by id."""
    options = ReadOptions()
    read = read_nodes(node_table(nodes, options), options)
    return read.attributes.rename(index=int) if read.integers else read.attributes
