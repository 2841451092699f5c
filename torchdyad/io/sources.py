"""Which reader takes which file or object."""

import os
import re
import warnings
from collections.abc import Callable, Iterator, Mapping, Set
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from torchdyad.data.graph import Graph
from torchdyad.data.labels import label
from torchdyad.data.record import Record
from torchdyad.io import objects
from torchdyad.io.files import File, read_file
from torchdyad.io.formats import coordinates, frames, gml, markup, nodelink, pajek, robjects, ucinet, workbook
from torchdyad.io.formats.delimited import split_text
from torchdyad.io.formats.kinds import NAMES
from torchdyad.io.layouts.choice import read_cells
from torchdyad.io.layouts.edgelist import read_edge_list
from torchdyad.io.layouts.matrix import array_ties
from torchdyad.io.rows import Rows
from torchdyad.io.surveys import without_survey_parts
from torchdyad.io.tables import Table, frame_table, grid, mapping_table
from torchdyad.io.ties import Ties
from torchdyad.messages import InputError, first_line
from torchdyad.options import ReadOptions
from torchdyad.support import limits

_GRAPHS: dict[str, Callable[[File, str | None], objects.Listing | Ties]] = {
    "graphml": markup.read_graphml,
    "gexf": markup.read_gexf,
    "gml": gml.read_gml,
    "pajek": pajek.read_pajek,
    "dl": ucinet.read_dl,
    "mtx": coordinates.read_matrix_market,
    "konect": coordinates.read_konect,
}
_FRAMES = {
    "parquet": frames.read_parquet,
    "stata": frames.read_stata,
    "spss": frames.read_spss,
    **dict.fromkeys(("rds", "rdata"), robjects.read_nodes),
}
_SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", " ": "white space"}


def is_path(source: Any) -> bool:
    return isinstance(source, str | os.PathLike)


def ties_from(source: Any, where: str, options: ReadOptions, known: Set[str]) -> Ties:
    """The pairs in a file or an object. ``where`` names an object in messages."""
    packages = {kind.__module__.partition(".")[0] for kind in type(source).__mro__}
    record = Record(where)
    cells: Rows | Table
    if isinstance(source, robjects.Element):
        record = Record(source.where)
        record.note("relation", "one of a series in an R file", "relation")
        return _r_ties(robjects.ties_of(source.value, record), source.nodes, record, options, known)
    if isinstance(source, Graph):
        return objects.own_ties(source, record, options)
    if is_path(source):
        file = _opened(source, options)
        if file.format in _GRAPHS:
            graph = _GRAPHS[file.format](file, options.relation)
            return graph if isinstance(graph, Ties) else graph.ties(options, known)
        if file.format in ("rds", "rdata"):
            with _sound(file):
                in_r = robjects.read_ties(file, options)
            return _r_ties(*in_r, file.record, options, known)
        record = file.record
        held = _cells(file, "edges", options)
        if isinstance(held, objects.Listing):
            return held.ties(options, known, generated_keys=False)
        cells = held
    else:
        record.note(
            "format",
            f"{type(source).__module__.partition('.')[0]} {type(source).__name__}".removeprefix("builtins "),
        )
        if "networkx" in packages and hasattr(source, "is_directed"):
            return objects.networkx_ties(source, record, options, known)
        if "igraph" in packages:
            return objects.igraph_ties(source, record, options, known)
        if "torch_geometric" in packages and "torch" not in packages:
            return objects.geometric_ties(source, record, options)
        if isinstance(source, pd.DataFrame):
            cells = frame_table(source, record)
        elif isinstance(source, Mapping) or _is_ragged(source):
            cells = _lists(source, record, options)
        else:
            array = _array(source, where)
            if options.layout != "nominations":
                return _array_ties(array, record, options, known, "torch" in packages)
            limits.check_table(len(array), array.size, where)
            cells = Rows.of(enumerate(array.tolist(), 1))

    return read_cells(cells, record, options, known)


def _r_ties(
    found: pd.DataFrame | objects.Listing,
    nodes: pd.DataFrame | None,
    record: Record,
    options: ReadOptions,
    known: Set[str],
) -> Ties:
    """The ties of an object from R, with any table of ``nodes`` that stood beside it."""
    if isinstance(found, objects.Listing):
        return found.ties(options, known)
    ties = read_cells(frame_table(found, record), record, options, known)
    if nodes is None:
        return ties
    return replace(ties, tables=(frame_table(nodes, Record(f"{record.where}, nodes")),))


def networks_in(source: Any, options: ReadOptions) -> dict[str, Any] | None:
    """By name, the networks of a list, a mapping, a three-way array or an R file. Otherwise None."""
    if isinstance(source, list | tuple) or getattr(source, "ndim", 0) == 3:
        if getattr(source, "ndim", 0) == 3 and source.shape[0] == source.shape[1] != source.shape[2]:
            # R puts the waves last.
            source = [source[:, :, k] for k in range(source.shape[2])]
        return {str(k + 1): each for k, each in enumerate(source)}
    if isinstance(source, Mapping):
        return {label(key): each for key, each in source.items()}
    if not is_path(source) or not re.search(r"(?i)\.(rds|rda|rdata)$", str(source)):
        return None
    file = _opened(source, options)
    if file.format not in ("rds", "rdata"):
        return None
    with _sound(file):
        return robjects.read_series(file, options)


def node_table(source: Any, options: ReadOptions) -> Table:
    """The cells of a node table, from a file or an object."""
    if is_path(source):
        file = _opened(source, options)
        if isinstance(cells := _cells(file, "nodes", options), objects.Listing):
            raise _whole_graph(file)
        return without_survey_parts(grid(cells, file.record) if isinstance(cells, Rows) else cells)
    record = Record("nodes")
    if isinstance(source, pd.DataFrame | pd.Series) or (isinstance(source, Mapping) and "id" in source):
        return without_survey_parts(frame_table(pd.DataFrame(source), record))
    if isinstance(source, Mapping | list):
        return mapping_table(source, record)
    array = _array(source, "nodes")
    limits.check_table(array.shape[0], array.shape[0] * array.shape[1], "nodes")
    features = pd.DataFrame(array.toarray() if sparse.issparse(array) else array).add_prefix("x")
    return frame_table(features.assign(id=range(len(features))), record)


def companions(source: Any) -> list[Path]:
    """The partitions and vectors of the same name beside a Pajek network."""
    if not is_path(source) or Path(source).suffix.lower() not in (".net", ".mat"):
        return []
    return [
        path
        for suffix in (".clu", ".vec")
        if (path := Path(source).expanduser().with_suffix(suffix)).is_file()
    ]


def _opened(path: Any, options: ReadOptions) -> File:
    file = read_file(path, options.encoding)
    if file.format in NAMES:
        file.record.note("format", NAMES[file.format])
    return file


def _cells(file: File, role: str, options: ReadOptions) -> Rows | Table | objects.Listing:
    kind = file.format
    record = file.record
    if kind == "text":
        rows = split_text(file.text(), file.name)
        record.note("format", f"text, separated by {_SEPARATORS.get(rows.separator, rows.separator)}")
        return rows
    if kind == "networkx":
        return nodelink.read_dictionaries(file)
    if kind == "json":
        if nodelink.is_node_link(content := file.json()):
            return nodelink.read_node_link(content, record)
        if isinstance(content, list) and all(isinstance(row, list) and row for row in content):
            return Rows.of(enumerate(content, 1), " ")
        if role == "edges" and isinstance(content, dict) and not content.keys() & {"links", "edges"}:
            return _lists(content, record, options)
        return mapping_table(content, record)
    if kind == "pajek":
        table = frame_table(pajek.read_pajek_columns(file), record)
        table.ordered = True
        return table
    if kind in _GRAPHS:
        raise _whole_graph(file)
    with _sound(file):
        if kind == "xlsx":
            return workbook.read_sheet(file, role, options.relation)
        return frame_table(_FRAMES[kind](file), record)


def _whole_graph(file: File) -> InputError:
    return InputError(f"{file.name} holds a whole graph. Give it as the edges, and a table as the nodes.")


@contextmanager
def _sound(file: File) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # these libraries have no common base class for a damaged file
        raise InputError(
            f"{file.name} is not a sound {file.format} file ({first_line(error)}). Save it again, or as CSV."
        ) from error


def _is_ragged(source: Any) -> bool:
    lists = isinstance(source, list | tuple) and all(isinstance(row, list | tuple) and row for row in source)
    return lists and len(set(map(len, source))) > 1


def _lists(source: Any, record: Record, options: ReadOptions) -> Rows:
    """Lists of any length, or a mapping from each person to such a list."""
    if not isinstance(source, Mapping):
        return Rows.of(enumerate(map(list, source), 1), " ")
    if options.layout != "nominations" or not all(
        isinstance(each, list | tuple | set) for each in source.values()
    ):
        raise InputError(
            f"{record.where} is a mapping, which is the form of a node table. If it maps each person to a "
            "list of those whom they name, set layout='nominations'. Otherwise give the ties as an edge list."
        )
    return Rows.of(enumerate(([ego, *alters] for ego, alters in source.items()), 1))


def _array_ties(array: Any, record: Record, options: ReadOptions, known: Set[str], tensor: bool) -> Ties:
    rows, width = array.shape
    if (
        sparse.issparse(array)
        or options.layout == "matrix"
        or (options.layout == "auto" and _is_square(array))
    ):
        return array_ties(array, record, options.two_mode)
    if (
        options.two_mode
        and options.layout == "auto"
        and array.dtype.kind in "biuf"
        and np.isin(array[:99], (0, 1)).all()
    ):
        return array_ties(array, record, True)
    if rows == 2 and (width > 3 or tensor):
        array = array.T
    if array.shape[1] > 3:
        return array_ties(array, record, options.two_mode)
    limits.check_table(len(array), array.size, record.where)
    return read_edge_list(frame_table(pd.DataFrame(array), record), options, known)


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
