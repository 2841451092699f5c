"""A network and its notices, as they are saved."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from scipy import sparse

from torchdyad.data.graph import Graph, Labelled, Weights
from torchdyad.data.record import Fact
from torchdyad.messages import Message
from torchdyad.network import Network
from torchdyad.results.saving.archive import Plain

# The attributes that are saved as they are, under their own names.
_GRAPH = ("ties", "directed", "unobserved", "blocks", "second", "orders", "values", "latent")
_WEIGHTS = ("pairs", "values", "hidden", "undirected", "zeros", "where", "fault", "binary")


def saved_messages(messages: Iterable[Message]) -> list[Plain]:
    # A user may have put plain text among the notices of a network.
    coded = (each if isinstance(each, Message) else Message("other", each) for each in messages)
    return [
        {"code": each.code, "text": str(each), "subjects": each.subjects, "severity": int(each.severity)}
        for each in coded
    ]


def restored_messages(saved: list[Plain]) -> list[Message]:
    return [Message(each["code"], each["text"], each["subjects"], each["severity"]) for each in saved]


def saved_network(network: Graph) -> Plain:
    return {
        **{name: getattr(network, name) for name in _GRAPH},
        "ids": network.ids.tolist(),
        "columns": {name: _saved_column(cells) for name, cells in network.nodes.items()},
        "dyadic": {name: _saved_matrix(matrix) for name, matrix in network.dyadic.items()},
        "structural": None if network.structural is None else _saved_matrix(network.structural),
        "notices": saved_messages(network.notices),
        "facts": [[fact.source, fact.topic, fact.value, fact.options] for fact in network.facts],
        "panel": {name: saved_network(wave) for name, wave in network.panel.items()},
        "rows": {name: getattr(network.rows, name) for name in _WEIGHTS} if network.rows else None,
        "actors": saved_network(network.actors) if network.actors else None,
        "kept_out": {use: list(each) for use, each in network.kept_out.items()},
        "dropped_isolates": list(network.dropped_isolates),
        "whole": saved_network(network.whole) if network.whole else None,
        "costly_columns": list(network.costly_columns),
        "covariates_at": network.covariates_at,
    }


def restored_network(saved: Plain) -> Network:
    ids = saved["ids"]
    index = pd.Index(ids, dtype=object if isinstance(ids[0], str) else None, name="id")
    columns = {name: _restored_column(cells, index) for name, cells in saved["columns"].items()}
    return Network(
        **{name: saved[name] for name in _GRAPH},
        nodes=pd.DataFrame(columns, index),
        dyadic={name: _restored_matrix(parts, len(ids)) for name, parts in saved["dyadic"].items()},
        structural=_restored_matrix(saved["structural"], len(ids)) if saved["structural"] else None,
        notices=tuple(restored_messages(saved["notices"])),
        facts=tuple(
            Fact(source, topic, value, tuple(options)) for source, topic, value, options in saved["facts"]
        ),
        panel={name: restored_network(wave) for name, wave in saved["panel"].items()},
        rows=Weights(**{name: saved["rows"][name] for name in _WEIGHTS}) if saved["rows"] else None,
        actors=restored_network(saved["actors"]) if saved["actors"] else None,
        kept_out={use: Labelled(*each) for use, each in saved.get("kept_out", {}).items()},
        dropped_isolates=tuple(saved.get("dropped_isolates", ())),
        whole=restored_network(saved["whole"]) if saved.get("whole") else None,
        costly_columns=tuple(saved.get("costly_columns", ())),
        covariates_at=saved.get("covariates_at", "earlier"),
    )


def _saved_column(cells: pd.Series) -> np.ndarray | list:
    """Numbers as an array; text and tags as a list, with None where a cell is missing."""
    if cells.dtype.kind == "f":
        return cells.to_numpy()
    return [cell if isinstance(cell, str | tuple) else None for cell in cells]


def _restored_column(saved: np.ndarray | list, index: pd.Index) -> pd.Series:
    if isinstance(saved, list):
        saved = np.fromiter((tuple(cell) if isinstance(cell, list) else cell for cell in saved), dtype=object)
    return pd.Series(saved, index, saved.dtype)


def _saved_matrix(matrix: sparse.csr_array) -> list[np.ndarray]:
    return [matrix.data, matrix.indices, matrix.indptr]


def _restored_matrix(parts: list[np.ndarray], n: int) -> sparse.csr_array:
    matrix = sparse.csr_array(tuple(parts), shape=(n, n))
    matrix.check_format()
    return matrix
