"""Which reader takes which file or object."""

import os
from collections.abc import Mapping, Set
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from torchdyad.messages import InputError
from torchdyad.network import objects
from torchdyad.network.edgelist import read_edge_list
from torchdyad.network.files import read_file
from torchdyad.network.matrix import array_ties, is_matrix, read_matrix
from torchdyad.network.tables import Table, file_table, frame_table, mapping_table
from torchdyad.network.ties import Ties
from torchdyad.options import ReadOptions


def ties_from(source: Any, where: str, options: ReadOptions, known: Set[str]) -> Ties:
    """The pairs in a file or an object. ``where`` names an object in messages."""
    packages = {kind.__module__.partition(".")[0] for kind in type(source).__mro__}
    if isinstance(source, str | os.PathLike):
        file = read_file(source, options.encoding)
        if file.format in ("graphml", "gexf", "gml", "pajek"):
            from torchdyad.network.graphfiles import read_graph_file

            return read_graph_file(file, options, known)
        table = file_table(file, "edges")
        if table.header and file.format == "json" and "tags" in table.cells[0]:
            raise InputError(
                f"{file.name} maps ids to lists, which is the form of a node table. "
                "Give the ties as an edge list."
            )
    elif isinstance(source, pd.DataFrame):
        table = frame_table(source, where)
    elif "networkx" in packages and hasattr(source, "is_directed"):
        return objects.networkx_ties(source, where, options, known)
    elif "igraph" in packages:
        return objects.igraph_ties(source, where, options, known)
    elif "torch_geometric" in packages and "torch" not in packages:
        return objects.geometric_ties(source, where, options)
    else:
        array = _array(source, where)
        rows, width = array.shape
        if (
            sparse.issparse(array)
            or options.layout == "matrix"
            or (options.layout == "auto" and _is_square(array))
        ):
            return array_ties(array, where)
        array = array.T if rows == 2 and (width > 3 or "torch" in packages) else array
        if array.shape[1] > 3:
            raise InputError(
                f"{where}: an array of {rows:,} × {width:,} is neither a square matrix nor a list of pairs."
            )
        return read_edge_list(frame_table(pd.DataFrame(array), where), options, known)
    return (read_matrix if is_matrix(table, options) else read_edge_list)(table, options, known)


def node_table(source: Any, options: ReadOptions) -> Table:
    """The cells of a node table, from a file or an object."""
    if isinstance(source, str | os.PathLike):
        return file_table(read_file(source, options.encoding), "nodes")
    if isinstance(source, pd.DataFrame | pd.Series):
        return frame_table(pd.DataFrame(source), "nodes")
    if isinstance(source, Mapping) and "id" in source:
        return frame_table(pd.DataFrame(source), "nodes")
    if isinstance(source, Mapping | list):
        return mapping_table(source, "nodes")
    features = pd.DataFrame(_array(source, "nodes")).add_prefix("x")
    return frame_table(features.assign(id=range(len(features))), "nodes")


def _is_square(array: np.ndarray) -> bool:
    """Two or three ties can make a square too, but hardly one of zeros and ones or with an empty diagonal."""
    if array.shape[0] != array.shape[1] or array.dtype.kind not in "biuf":
        return False
    return len(array) > 3 or bool(np.isin(array, (0, 1)).all()) or not array.diagonal().any()


def _array(source: Any, where: str) -> Any:
    if hasattr(source, "detach"):
        source = source.detach().cpu()
        if "sparse" in str(source.layout):
            cells = source.to_sparse_coo().coalesce()
            return sparse.coo_array(
                (cells.values().numpy(), tuple(cells.indices().numpy())), shape=cells.shape
            )
    if sparse.issparse(source):
        return source
    array = np.array(source, dtype=object) if isinstance(source, list | tuple) else np.asarray(source)
    if (
        array.dtype == object
        and array.ndim == 2
        and len(array) == array.shape[1] > 2
        and all(isinstance(cell, int | float) for cell in array.flat)
    ):
        array = np.array(source)
    if array.shape == (0,):
        return array.reshape(0, 2)
    if array.ndim != 2:
        raise InputError(
            f"{where}: cannot read a {type(source).__name__}. Give a path, a DataFrame, "
            "a two-dimensional array or a graph."
        )
    return array
