"""Separate networks as the blocks of one."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from torchdyad.data.graph import G
from torchdyad.data.labels import label
from torchdyad.data.record import Record
from torchdyad.data.union import as_directed, disjoint_union
from torchdyad.io.nodes import in_block
from torchdyad.messages import InputError, Message, count, listing


def stacked(networks: Mapping[Any, G], name: str, attributes: pd.DataFrame | None) -> G:
    """The network that has these as its blocks, named in the column ``name``."""
    keys, parts, record = [label(key) for key in networks], list(networks.values()), Record("blocks")
    if not parts or len(set(keys)) < len(keys):
        raise InputError("Stacking needs at least one network, and a name of its own for each.")
    for key, part in zip(keys, parts, strict=True):
        if part.panel:
            raise InputError(
                f"'{key}' has waves. Put all ties into one table, and read it with `blocks` and `waves`."
            )
        if part.blocks is not None or name in part.nodes:
            raise InputError(
                f"The network '{key}' already has blocks, or a column '{name}'. Choose another name."
            )
        if part.two_mode != parts[0].two_mode or part.dyadic.keys() != parts[0].dyadic.keys():
            raise InputError(
                f"'{key}' and '{keys[0]}' differ in their modes or dyadic covariates. Read them alike."
            )
    directed, sizes = any(part.directed for part in parts), [part.n_nodes for part in parts]
    if directed and (both := [key for key, part in zip(keys, parts, strict=True) if not part.directed]):
        record.warn(
            "made_directed",
            f"Other blocks are directed, so each tie of {listing(both)} counts in both directions.",
        )
    blocks = np.repeat(np.array(keys, object), sizes)
    nodes = pd.concat([part.nodes for part in parts], ignore_index=True)
    nodes[name] = pd.Series(blocks, dtype=object)
    if attributes is not None:
        table = attributes.set_axis([label(key) for key in attributes.index])
        if lacking := [key for key in keys if key not in table.index]:
            raise InputError(
                f"The blocks' attributes have no row for {listing(lacking)}. Index them by block."
            )
        nodes = nodes.assign(**dict(table.rename(columns=label).loc[blocks].reset_index(drop=True).items()))
    nodes.index = pd.Index(
        in_block(blocks, np.concatenate([part.labels for part in parts])), dtype=object, name="id"
    )

    said: dict[Message, list[str]] = {}
    for key, part in zip(keys, parts, strict=True):
        for notice in part.notices:
            if not (directed and notice.code == "all_mirrored"):
                said.setdefault(notice, []).append(key)
    notices = [notice.prefixed(f"In {listing(where, 3)}: ") for notice, where in said.items()]
    record.notices += notices[:10]
    if len(notices) > 10:
        record.warn("more_notices", f"The blocks have {count(len(notices) - 10, 'more notice')}.")
    if (
        len(parts) > 1
        and parts[0].nodes.shape[1]
        and all(part.nodes.equals(parts[0].nodes) for part in parts)
    ):
        record.warn(
            "blocks_or_waves",
            "The blocks have the same ids and attributes, and yet count as strangers. If they are waves of "
            "the same people, that makes the intervals too narrow: read them with waves=True.",
        )
    record.note("blocks", f"{listing(keys)}, the first read as above")
    whole = disjoint_union([as_directed(part) if directed else part for part in parts], nodes, name)
    return replace(whole, notices=tuple(record.notices), facts=(*parts[0].facts, *record.facts))
