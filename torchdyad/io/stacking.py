"""Separate networks as the blocks of one."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from torchdyad.data.graph import Graph
from torchdyad.data.labels import label
from torchdyad.data.record import Record
from torchdyad.io.nodes import in_block
from torchdyad.messages import InputError, count, listing


def stacked(networks: Mapping[Any, Graph], name: str, attributes: pd.DataFrame | None) -> dict[str, Any]:
    """The fields of the network that has these as its blocks, named in the column ``name``."""
    keys, parts, record = [label(key) for key in networks], list(networks.values()), Record("blocks")
    if not parts or len(set(keys)) < len(keys):
        raise InputError("Stacking needs at least one network, and a name of its own for each.")
    for key, part in zip(keys, parts, strict=True):
        if part.blocks is not None or name in part.nodes:
            raise InputError(
                f"The network '{key}' already has blocks, or a column '{name}'. Choose another name."
            )
        if part.two_mode != parts[0].two_mode or part.dyadic.keys() != parts[0].dyadic.keys():
            raise InputError(
                f"'{key}' and '{keys[0]}' differ in their modes or dyadic covariates. Read them alike."
            )
    directed, sizes = any(part.directed for part in parts), [part.n_nodes for part in parts]
    starts = np.cumsum([0, *sizes])
    if directed and (both := [key for key, part in zip(keys, parts, strict=True) if not part.directed]):
        record.warn(f"Other blocks are directed, so each tie of {listing(both)} counts in both directions.")
    ties = [
        start
        + (np.concatenate([part.ties, part.ties[:, ::-1]]) if directed and not part.directed else part.ties)
        for part, start in zip(parts, starts, strict=False)
    ]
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

    said: dict[str, list[str]] = {}
    for key, part in zip(keys, parts, strict=True):
        for notice in part.notices:
            if not (directed and notice.startswith("Every tie is mirrored")):
                said.setdefault(notice, []).append(key)
    notices = [f"In {listing(where, 3)}: {notice}" for notice, where in said.items()]
    record.notices += notices[:10] + [f"The blocks have {count(len(notices) - 10, 'more notice')}."] * (
        len(notices) > 10
    )
    record.note("blocks", f"{listing(keys)}, the first read as above")
    second = np.concatenate([part.second for part in parts]) if parts[0].two_mode else None
    # The second mode comes last.
    order = np.arange(len(nodes)) if second is None else np.argsort(second, kind="stable")
    place = np.argsort(order)
    fixed = [
        sparse.csr_array((part.n_nodes,) * 2) if part.structural is None else part.structural
        for part in parts
    ]

    def joined(matrices: list[sparse.csr_array]) -> sparse.csr_array:
        return sparse.csr_array(sparse.block_diag(matrices))[order][:, order]

    return {
        "nodes": nodes.iloc[order],
        "ties": place[np.concatenate(ties)],
        "directed": directed,
        "unobserved": place[
            np.concatenate([start + part.unobserved for part, start in zip(parts, starts, strict=False)])
        ],
        "dyadic": {key: joined([part.dyadic[key] for part in parts]) for key in parts[0].dyadic},
        "structural": joined(fixed) if any(part.structural is not None for part in parts) else None,
        "notices": tuple(record.notices),
        "facts": (*parts[0].facts, *record.facts),
        "blocks": name,
        "orders": {column: order for part in parts[::-1] for column, order in part.orders.items()},
        "second": None if second is None else second[order],
    }
