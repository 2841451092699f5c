"""Separate networks as the blocks of one."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from torchdyad.data.graph import G, Graph
from torchdyad.data.labels import label
from torchdyad.data.record import Record
from torchdyad.data.union import as_directed, disjoint_union
from torchdyad.io.nodes import in_block
from torchdyad.messages import InputError, Message, count, listing


def stacked(networks: Mapping[Any, G], name: str, attributes: pd.DataFrame | None) -> G:
    """The network that has these as its blocks, named in the column ``name``."""
    blocks = {label(key): network for key, network in networks.items()}
    if not blocks or len(blocks) < len(networks):
        raise InputError("Stacking needs at least one network, and a name of its own for each.")
    _require_alike(blocks, name)
    parts = list(blocks.values())
    record = Record("blocks")
    directed = any(part.directed for part in parts)
    if directed and (both := [key for key, part in blocks.items() if not part.directed]):
        record.warn(
            "made_directed",
            f"Other blocks are directed, so each tie of {listing(both)} counts in both directions.",
        )
    nodes = _nodes_of(blocks, name, attributes)
    _gather_notices(blocks, directed, record)
    first = parts[0].nodes
    if len(parts) > 1 and first.shape[1] and all(part.nodes.equals(first) for part in parts):
        record.warn(
            "blocks_or_waves",
            "The blocks have the same ids and attributes, and yet count as strangers. If they are waves of "
            "the same people, that makes the intervals too narrow: read them with waves=True.",
        )
    record.note("blocks", f"{listing(blocks)}, the first read as above")
    whole = disjoint_union([as_directed(part) if directed else part for part in parts], nodes, name)
    return replace(whole, notices=tuple(record.notices), facts=(*parts[0].facts, *record.facts))


def _require_alike(blocks: Mapping[str, Graph], name: str) -> None:
    first_key, first = next(iter(blocks.items()))
    for key, part in blocks.items():
        if part.panel:
            raise InputError(
                f"'{key}' has waves. Put all ties into one table, and read it with `blocks` and `waves`."
            )
        if part.blocks is not None or name in part.nodes:
            raise InputError(
                f"The network '{key}' already has blocks, or a column '{name}'. Choose another name."
            )
        if part.two_mode != first.two_mode or part.dyadic.keys() != first.dyadic.keys():
            raise InputError(
                f"'{key}' and '{first_key}' differ in their modes or dyadic covariates. Read them alike."
            )


def _nodes_of(blocks: Mapping[str, Graph], name: str, attributes: pd.DataFrame | None) -> pd.DataFrame:
    """All nodes, with their block in the column ``name`` and in their ids, and with its ``attributes``."""
    keys = np.repeat(np.array(list(blocks), object), [part.n_nodes for part in blocks.values()])
    nodes = pd.concat([part.nodes for part in blocks.values()], ignore_index=True)
    nodes[name] = pd.Series(keys, dtype=object)
    if attributes is not None:
        table = attributes.set_axis([label(key) for key in attributes.index])
        if lacking := [key for key in blocks if key not in table.index]:
            raise InputError(
                f"The blocks' attributes have no row for {listing(lacking)}. Index them by block."
            )
        nodes = nodes.assign(**dict(table.rename(columns=label).loc[keys].reset_index(drop=True).items()))
    ids = np.concatenate([part.labels for part in blocks.values()])
    return nodes.set_axis(pd.Index(in_block(keys, ids), dtype=object, name="id"))


def _gather_notices(blocks: Mapping[str, Graph], directed: bool, record: Record) -> None:
    """Record the blocks' first notices, each once, with the blocks that have it."""
    said: dict[Message, list[str]] = {}
    for key, part in blocks.items():
        for notice in part.notices:
            if not (directed and notice.code == "all_mirrored"):
                said.setdefault(notice, []).append(key)
    notices = [notice.prefixed(f"In {listing(where, 3)}: ") for notice, where in said.items()]
    record.notices += notices[:10]
    if len(notices) > 10:
        record.warn("more_notices", f"The blocks have {count(len(notices) - 10, 'more notice')}.")
