"""The values in R's files, as plain data. Functions and environments are passed over, so nothing can run."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torchdyad.data.record import Record
from torchdyad.io.files import File
from torchdyad.io.formats.frames import labelled
from torchdyad.support import limits


class Value(NamedTuple):
    """A flat array for a vector, with NaN or None for NA; a list of values for a list; or None."""

    data: Any
    attributes: Mapping[str, "Value"]

    def get(self, name: str) -> list:
        """An attribute's items."""
        found = self.attributes.get(name)
        return [] if found is None or found.data is None else list(found.data)

    def named(self) -> dict[str, "Value"]:
        """A list's elements. Those without a name are numbered from 1."""
        names = self.get("names") or [""] * len(self.data or ())
        return {
            name or str(k + 1): each
            for k, (name, each) in enumerate(zip(names, self.data or (), strict=True))
        }


def read_value(file: File) -> Value:
    """That of an rds file; or the objects of a workspace, as a list with names."""
    from rdata import conversion, parser

    limits.afford(30 * len(file.data), file.name)
    extension = ".rds" if file.format == "rds" else ".rda"
    _check_sequences(parser.parse_data(file.data, extension=extension, expand_altrep=False).object, file.name)
    encoding = file.encoding or "utf-8"

    def tagged(node: Any, depth: int) -> dict[str, Value]:
        found = {}
        while node is not None and node.info.type.name == "LIST":
            tag = node.tag and (node.tag.referenced_object or node.tag)
            found[text(tag.value) if tag else ""] = value(node.value[0], depth + 1)
            node = node.value[1]
        return found

    def text(node: Any) -> Any:
        found = conversion.convert_char(node, default_encoding=encoding)
        return found.decode("latin-1") if isinstance(found, bytes) else found

    def value(node: Any, depth: int) -> Value:
        limits.check(depth, limits.NESTING, f"{file.name}, levels of nesting", "Flatten it.")
        kind = node.info.type.name
        data: Any = None
        if kind == "LIST":
            parts = tagged(node, depth)
            return Value(list(parts.values()), {"names": Value(list(parts), {})})
        if kind in ("LGL", "INT", "REAL"):
            if np.ma.is_masked(node.value):
                data = np.where(node.value.mask, None, node.value.data)
            else:
                data = np.asarray(node.value)
        elif kind == "STR":
            data = np.fromiter(map(text, node.value), object, len(node.value))
        elif kind == "VEC":
            data = [value(each, depth + 1) for each in node.value]
        return Value(data, tagged(node.attributes, depth) if data is not None or kind == "S4" else {})

    return value(parser.parse_data(file.data, extension=extension).object, 0)


def column(value: Value, name: str, record: Record) -> Any:
    """A vector as pandas holds it: with its levels, dates or labels."""
    kinds = value.get("class")
    data = value.data
    if isinstance(data, list):
        return np.fromiter(
            (
                None if not isinstance(each.data, np.ndarray) else list(column(each, name, record))
                for each in data
            ),
            object,
        )
    if "factor" in kinds:
        levels = pd.Index(value.get("levels"), dtype=object)
        codes = np.nan_to_num(np.array(data, float)).astype(int)
        return pd.Categorical(np.array([None, *levels], object)[codes], levels.dropna().unique())
    if {"Date", "POSIXct"} & {*kinds}:
        return pd.to_datetime(np.array(data, float), unit="D" if "Date" in kinds else "s").to_numpy()
    if "haven_labelled" not in kinds:
        return data
    cells = pd.Series(data, name=name).infer_objects()
    cells = cells.mask(cells.isin(value.get("na_values")))
    if value.get("na_range"):
        cells = cells.mask(cells.between(*value.get("na_range")))
    labels = value.attributes.get("labels")
    return labelled(
        cells, dict(zip(labels.data, labels.get("names"), strict=True)) if labels else {}, record
    ).array


def _check_sequences(thing: Any, where: str) -> None:
    """R stores 1:n in a few bytes, however large n is."""
    waiting = [thing]
    seen = set()
    cells = 0
    while waiting:
        thing = waiting.pop()
        if isinstance(thing, list | tuple):
            waiting += thing
        elif hasattr(thing, "info") and id(thing) not in seen:
            seen.add(id(thing))
            waiting += [thing.attributes, thing.tag]
            state = thing.value[1].value if thing.info.type.name == "ALTREP" else None
            if isinstance(state, np.ndarray) and state.shape == (3,) and "compact" in repr(thing.value[0]):
                limits.check_table(int(state[0]), cells := cells + int(state[0]), where)
            if thing.info.type.name != "STR":
                waiting.append(
                    list(vars(thing.value).values()) if hasattr(thing.value, "frame") else thing.value
                )
