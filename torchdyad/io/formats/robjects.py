"""The tables, matrices and graphs in R's files, and which of them are the ties and the nodes."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from torchdyad.data import headers
from torchdyad.data.labels import label
from torchdyad.data.record import Record
from torchdyad.io.files import File
from torchdyad.io.formats.rvalues import Value, column, read_value
from torchdyad.io.objects import Listing
from torchdyad.io.tables import ORDERED
from torchdyad.io.ties import choose_relation
from torchdyad.messages import InputError, listing
from torchdyad.options import ReadOptions
from torchdyad.support import limits

_GRAPHS = {"network", "igraph"}


@dataclass(frozen=True)
class Element:
    """One of several networks in a file that has been parsed. ``nodes`` are the attributes beside them."""

    where: str
    value: Value
    nodes: pd.DataFrame | None


def read_ties(file: File, options: ReadOptions) -> tuple[pd.DataFrame | Listing, pd.DataFrame | None]:
    """The object that holds the ties; and, of a workspace or a list, the attributes of their nodes."""
    objects = _objects(file)
    record = file.record
    names = [name for name, value in objects.items() if _holds_ties(value, options)]
    names = names or [name for name, value in objects.items() if _is_table(value)]
    wanted = options.relation and options.relation.rpartition(":")[0] or options.relation
    # An element of a list needs only its own name.
    exact = [
        name
        for name in objects
        if wanted and wanted in (name, name.rpartition("$")[2], name.partition("[")[2][:-1])
    ]
    if not names:
        raise InputError(f"{file.name} holds no data frame, matrix or graph. In R, save one of those.")
    if len(exact) == 1 and _is_table(objects[exact[0]]):
        names = [*names, *([exact[0]] if exact[0] not in names else [])]
        options = ReadOptions(relation=exact[0])
    several = " If they are waves, set waves=True; if separate groups, blocks=True."
    chosen = names[choose_relation(names, options.relation, record, several, alone=not exact)]
    found = ties_of(objects[chosen], record)
    nodes, used = _nodes_beside(found, {name: objects[name] for name in objects if name not in names}, record)
    if chosen:
        record.note("object", repr(chosen), "relation")
    if rest := [name for name in objects if name not in (chosen, *used)]:
        record.note("left out", f"the objects {listing(map(repr, rest), 20)}")
    return found, nodes


def ties_of(value: Value, record: Record) -> pd.DataFrame | Listing:
    kinds = value.get("class")
    if "network" in kinds:
        return _network(value, record)
    if "igraph" in kinds:
        return _igraph(value, record)
    if "edgelist" in kinds and value.get("n"):
        return _edge_list(value, record)
    return _frame(value, record)


def read_series(file: File, options: ReadOptions) -> dict[str, Element] | None:
    """By name, the networks of a list, of an array, or with numbered names. None if there are no such."""
    objects = _objects(file)
    series: dict[str, dict[str, str]] = defaultdict(dict)
    for name, value in objects.items():
        if _holds_ties(value, options):
            stem, key = _stem_and_key(name, file.format == "rds")
            series[stem][key] = name
    several = {stem: names for stem, names in series.items() if len(names) > 1}
    if not several or options.relation in series.keys() - several.keys():
        return None
    wanted = None if options.relation == "all" and "all" not in several else options.relation
    stem = list(several)[choose_relation(list(several), wanted, file.record)]
    names = several[stem]
    if all(re.fullmatch(r"[^$[]*\d", name) for name in names.values()) and stem:
        names = dict(sorted(names.items(), key=lambda item: int(item[0])))
    taken = {name for each in series.values() for name in each.values()}
    first = ties_of(objects[next(iter(names.values()))], Record(file.name))
    nodes, _ = _nodes_beside(
        first, {name: objects[name] for name in objects if name not in taken}, file.record
    )
    return {key: Element(f"{file.name}, {name}", objects[name], nodes) for key, name in names.items()}


def _stem_and_key(name: str, is_one_object: bool) -> tuple[str, str]:
    """The series that an object belongs to, and its name there: talk.2 and talk[2] are 2 of talk."""
    if match := re.fullmatch(r"(.*)\[(.*)\]", name) or re.fullmatch(r"(.*)\$(.*)", name):
        return match[1], match[2]
    if match := re.fullmatch(r"(.*?[^\d._])[._]?(\d+)", name):
        return match[1], match[2]
    return ("", name) if is_one_object else (name, "")


def _nodes_beside(
    ties: pd.DataFrame | Listing, others: dict[str, Value], record: Record
) -> tuple[pd.DataFrame | None, list[str]]:
    """The attributes among the ``others`` of the nodes of these ties, and the names of those objects."""
    if isinstance(ties, Listing):
        return None, []
    frames = {
        name: _frame(each, record) for name, each in others.items() if "data.frame" in each.get("class")
    }
    is_matrix = len(ties) == ties.shape[1]
    names = [
        name
        for name, frame in frames.items()
        if (is_matrix and len(frame) == len(ties)) or _holds_ids(frame, ties)
    ]
    nodes = frames[names[0]] if len(names) == 1 else None
    if not names and is_matrix:
        nodes, names = _vectors_as_table(others, len(ties), record)
    if nodes is None:
        return None, []
    record.note("nodes", f"from {listing(map(repr, names), 20)}")
    return nodes, names


def _vectors_as_table(
    objects: dict[str, Value], n: int, record: Record
) -> tuple[pd.DataFrame | None, list[str]]:
    """The vectors of length ``n``, and the matrices with ``n`` rows and a column for each wave, side by side.

    If any has names, those are the ids, and the others follow their order.
    """
    parts = {}
    for name, value in objects.items():
        shape = [int(size) for size in value.get("dim")]
        if not isinstance(value.data, np.ndarray) or (shape or [len(value.data)])[0] != n or shape[1:] == [n]:
            continue
        frame = _frame(value, record)
        own = name.rpartition("$")[2]
        keys = list(map(str, frame))
        if frame.shape[1] == 1:
            parts[name] = frame.set_axis([own], axis=1)
        else:
            is_unnamed = isinstance(frame.columns, pd.RangeIndex) or keys[0] == "V1"
            if is_unnamed:
                keys = [f"t{k + 1}" for k in range(len(keys))]
            parts[name] = frame.set_axis([f"{own}.{key}" for key in keys], axis=1)
    if not parts:
        return None, []
    labelled = [name for name, frame in parts.items() if not isinstance(frame.index, pd.RangeIndex)]
    if not labelled:
        table = pd.concat(parts.values(), axis=1)
        table.attrs[ORDERED] = "id" not in table
        return table, list(parts)
    ids = parts[labelled[0]].index
    for name in labelled:
        if not ids.is_unique or set(parts[name].index) != set(ids):
            raise InputError(
                f"{record.where}: '{name}' and '{labelled[0]}' do not name the same nodes once each. In R, "
                "put the attributes into one data frame."
            )
    columns = [frame.loc[ids] if name in labelled else frame.set_axis(ids) for name, frame in parts.items()]
    table = pd.concat(columns, axis=1)
    return table if "id" in table else table.rename_axis("id").reset_index(), list(parts)


def read_nodes(file: File) -> pd.DataFrame:
    """The one data frame that is no list of ties; or else the vectors of the commonest length."""
    objects = {name: value for name, value in _objects(file).items() if not {*value.get("class")} & _GRAPHS}
    names = [
        name
        for name, value in objects.items()
        if len(objects) == 1 or ("data.frame" in value.get("class") and not _holds_ties(value, ReadOptions()))
    ]
    if len(names) == 1:
        return _frame(objects[names[0]], file.record)
    vectors = [value for value in objects.values() if isinstance(value.data, np.ndarray)]
    lengths = Counter(
        int((value.get("dim") or [len(value.data)])[0]) for value in vectors if len(value.data) > 2
    )
    if not names and lengths:
        table, used = _vectors_as_table(objects, lengths.most_common(1)[0][0], file.record)
        if table is not None:
            file.record.note("objects", listing(map(repr, used), 20))
            return table
    held = f"several tables of nodes, {listing(map(repr, names))}" if names else "no table of nodes"
    raise InputError(f"{file.name} holds {held}. In R, save one data frame with saveRDS.")


def _objects(file: File) -> dict[str, Value]:
    return dict(_flattened("", read_value(file)))


def _flattened(name: str, value: Value) -> Iterator[tuple[str, Value]]:
    """A list gives its elements as name$element, and an array its slices as name[slice]."""
    shape = [int(size) for size in value.get("dim")]
    if isinstance(value.data, list) and not {*value.get("class")} & {"data.frame", *_GRAPHS}:
        for key, each in value.named().items():
            yield from _flattened(f"{name}${key}" if name else key, each)
    elif len(shape) == 3:
        axis = 0 if shape[0] != shape[1] == shape[2] else 2
        labels = value.get("dimnames") or [Value(None, {})] * 3
        slices = np.moveaxis(value.data.reshape(shape, order="F"), axis, 0)
        keys = labels.pop(axis).data
        about = {**value.attributes, "dim": Value(slices.shape[1:], {}), "dimnames": Value(labels, {})}
        for k, each in enumerate(slices):
            key = str(k + 1 if keys is None else keys[k])
            yield f"{name}[{key}]" if name else key, Value(each.ravel("F"), about)
    elif value.data is not None or "i" in value.attributes:
        yield name, value


def _is_table(value: Value) -> bool:
    return (
        bool({*value.get("class")} & {"data.frame", *_GRAPHS})
        or len(value.get("dim") or value.get("Dim")) == 2
    )


def _holds_ties(value: Value, options: ReadOptions) -> bool:
    if "edgelist" in value.get("class"):
        return True
    if shape := value.get("dim") or value.get("Dim"):
        words = isinstance(value.data, np.ndarray) and any(isinstance(cell, str) for cell in value.data[:9])
        return len(shape) == 2 and (
            shape[0] == shape[1] or bool(options.two_mode) or words or "table" in value.get("class")
        )
    names = value.get("names")
    kinds = {*value.get("class")}
    square = (
        len(names) > 3
        and isinstance(value.data, list)
        and len(names) == len(value.data[0].data if value.data[0].data is not None else ())
    )
    return bool(kinds & _GRAPHS) or (
        "data.frame" in kinds and (headers.end_columns(names) is not None or square)
    )


def _holds_ids(nodes: pd.DataFrame, ties: pd.DataFrame) -> bool:
    ends = headers.end_columns(list(ties))
    ids = {label(cell) for k in ends or () for cell in ties.iloc[:2000, k]}
    return bool(ids) and any(
        ids <= {*map(label, cells)} for cells in (nodes.index, *(each for _, each in nodes.items()))
    )


def _frame(value: Value, record: Record) -> pd.DataFrame:
    if "data.frame" in value.get("class"):
        parts: dict[str, Any] = {}
        for name, each in value.named().items():
            if "data.frame" in each.get("class") or each.get("dim")[1:] > [1]:
                parts |= {f"{name}.{key}": cells.array for key, cells in _frame(each, record).items()}
            else:
                parts[name] = column(each, name, record)
        frame = pd.DataFrame(parts)
        rows = value.get("row.names")
        # Rows without names are stored as NA and their number.
        if not rows or rows[0] is None or rows == list(range(1, len(rows) + 1)):
            return frame
        return frame.set_axis(rows)
    if not _is_table(value):
        return pd.DataFrame({"value": column(value, "value", record)}, value.get("names") or None)
    shape = [int(size) for size in value.get("dim") or value.get("Dim")]
    limits.check_table(shape[0], shape[0] * shape[1], record.where)
    cells = _dense(value, shape) if value.data is None else value.data.reshape(shape, order="F")
    left, top = (
        each.data for each in value.get("dimnames") or value.get("Dimnames") or [Value(None, {})] * 2
    )
    frame = pd.DataFrame(cells, left, top)
    if "table" in value.get("class") and frame.index.isin(frame.columns).any():
        # table(from, to) has no row for those who only receive.
        both = frame.index.union(frame.columns, sort=False)
        return frame.reindex(both, columns=both, fill_value=0)
    if top is None and shape[0] == shape[1]:
        return frame.set_axis([f"V{k + 1}" for k in frame], axis=1)
    return frame


def _dense(value: Value, shape: list[int]) -> np.ndarray:
    """A sparse matrix of the package Matrix, by columns or by triplets."""
    cells = np.zeros(shape)
    rows = value.get("i")
    starts = value.get("p")
    columns = np.repeat(np.arange(shape[1]), np.diff(starts)) if starts else value.get("j")
    cells[rows, columns] = value.get("x") or 1
    if value.get("class")[0][1] == "s":
        return np.where(cells != 0, cells, cells.T)
    return cells


def _single(value: Value, record: Record) -> Any:
    cells = [] if value.data is None else list(column(value, "", record))
    return cells[0] if len(cells) == 1 else cells or None


def _network(value: Value, record: Record) -> Listing:
    """statnet's: a list for each node and for each edge. An edge whose `na` is true is missing."""
    parts = value.named()
    about = {
        name: _single(each, record)
        for name, each in parts["gal"].named().items()
        if isinstance(each.data, np.ndarray)
    }
    if about.get("hyper"):
        raise InputError(f"{record.where} holds a hypergraph. In R, export its ties with as.edgelist.")
    nodes = [
        {name: _single(each, record) for name, each in node.named().items() if name != "na"}
        for node in parts["val"].data
    ]
    keys = [node.pop("vertex.names", k + 1) for k, node in enumerate(nodes)]
    listed = Listing(record, bool(about["directed"]))
    if len(set(keys)) < len(keys):
        nodes = [node | {"name": key} for node, key in zip(nodes, keys, strict=True)]
        keys = list(range(1, len(keys) + 1))
    for key, node in zip(keys, nodes, strict=True):
        listed.add_node(key, node)
    for edge in (each.named() for each in parts["mel"].data if each.data is not None):
        values = {name: _single(each, record) for name, each in edge["atl"].named().items()}
        values |= {"weight": np.nan} if values.pop("na", False) else {}
        source, target = (keys[int(edge[end].data[0]) - 1] for end in ("outl", "inl"))
        listed.add_edge(source, target, listed.directed, values)
    listed.second = np.arange(len(keys)) >= about["bipartite"] if about.get("bipartite") else None
    return listed


def _edge_list(value: Value, record: Record) -> Listing:
    """What statnet's as.edgelist gives: the numbers of the two ends from 1, and perhaps a weight."""
    size = int(value.get("n")[0])
    frame = _frame(value, record)
    limits.check_nodes(size, record.where)
    names = value.get("vnames")
    keys = names if len(set(names)) == size else list(range(1, size + 1))
    listed = Listing(record, bool((value.get("directed") or [True])[0]))
    for key in keys:
        listed.add_node(key, {})
    for source, target, *rest in frame.itertuples(index=False):
        ends = keys[int(source) - 1], keys[int(target) - 1]
        listed.add_edge(*ends, listed.directed, {"weight": rest[0]} if rest else {})
    if first_mode := (value.get("bipartite") or [0])[0]:
        listed.second = np.arange(size) >= first_mode
    return listed


def _igraph(value: Value, record: Record) -> Listing:
    """igraph's: the size, the direction, the two ends from 0, four indices, and the attributes."""
    size, directed, sources, targets = (each.data for each in value.data[:4])
    limits.check_nodes(int(size[0]), record.where)
    nodes, edges = (
        {name: list(column(each, name, record)) for name, each in part.named().items()}
        for part in value.data[8].data[2:4]
    )
    listed = Listing(record, bool(directed[0]))
    for k in range(int(size[0])):
        listed.add_node(k + 1, {name: cells[k] for name, cells in nodes.items()})
    for k, (source, target) in enumerate(zip(sources, targets, strict=True)):
        listed.add_edge(
            int(source) + 1,
            int(target) + 1,
            listed.directed,
            {name: cells[k] for name, cells in edges.items()},
        )
    listed.require_declared()
    return listed
