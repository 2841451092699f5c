"""Flows within a place. Each place then stands twice, as an origin and as a destination."""

from dataclasses import replace

import numpy as np
import pandas as pd

from torchdyad.data.graph import SECOND
from torchdyad.io.nodes import Nodes
from torchdyad.io.ties import Ties
from torchdyad.messages import InputError, count


def origins_and_destinations(
    people: Nodes, ties: Ties, pairs: np.ndarray
) -> tuple[Nodes, np.ndarray, np.ndarray]:
    """The nodes of two modes with the same attributes, the (m, 2) pairs among them, and the second mode."""
    if ties.directed is False:
        raise InputError(
            f"{ties.where} is undirected, and `loops` needs origins and destinations. Leave it out."
        )
    origins = people.attributes
    n = len(origins)
    frame = pd.concat([origins, origins])
    frame.index = pd.Index([*origins.index, *(SECOND + origins.index)], dtype=object, name="id")
    ties.record.note("loops", f"kept; '{SECOND}' stands before the ids of the destinations", "loops")
    ties.record.warn(
        "loops_kept",
        f"To keep the loops, each of the {count(n, 'node')} stands twice, as an origin and as a destination. "
        "That is a network of two modes, which has no reciprocity.",
    )
    return replace(people, attributes=frame, integers=False), pairs + [0, n], np.arange(2 * n) >= n
