"""networkx's and d3's own files: node-link JSON, and edge lists with a dictionary on each line."""

import ast
import re
from collections.abc import Mapping
from functools import cache
from typing import Any

from torchdyad.data.labels import label
from torchdyad.data.record import Record
from torchdyad.io.files import File
from torchdyad.io.objects import Listing
from torchdyad.io.tables import Table, frame_table, records_frame
from torchdyad.messages import InputError
from torchdyad.support import limits

_LONGEST_DICTIONARY = 10_000


def is_node_link(content: Any) -> bool:
    links = isinstance(content, dict) and content.get("links", content.get("edges"))
    return (
        isinstance(links, list)
        and isinstance(content.get("nodes", []), list)
        and all(isinstance(each, dict) for each in links[:1])
        and ("nodes" in content or bool(links))
    )


def read_node_link(content: dict[str, Any], record: Record) -> Listing:
    """Links name their ends by the nodes' ids or, as in d3, by their positions."""
    where = record.where
    nodes = content.get("nodes", [])
    links = content.get("links", content.get("edges", []))
    nodes = [each if isinstance(each, dict) else {"id": each} for each in nodes]
    limits.check_nodes(len(nodes), where)
    record.note("format", "node-link")
    key = next((name for name in ("id", "name", "key", "label") if all(name in each for each in nodes)), None)
    keys = [_key(each[key]) if key else k for k, each in enumerate(nodes)]
    sides = _names_of_ends(links, where)
    ends = [
        _key(end.get(key) if isinstance(end, dict) else end) for each in links for end in map(each.get, sides)
    ]
    ends = _as_keys(ends, keys, record)
    listed = Listing(record, content.get("directed") is not False)
    for own, values in zip(keys, nodes, strict=True):
        listed.add_node(own, {name: value for name, value in values.items() if name != key})
    for source, target, values in zip(ends[::2], ends[1::2], links, strict=True):
        listed.add_edge(
            source, target, listed.directed, {name: values[name] for name in values if name not in sides}
        )
    if nodes:
        listed.require_declared()
    return listed


def _key(value: Any) -> Any:
    """networkx writes a tuple as a list."""
    return str(value) if isinstance(value, list | dict) else value


def read_dictionaries(file: File) -> Table:
    """The lines of ``networkx.write_edgelist``. A dictionary is parsed as a literal, and never run."""

    @cache
    def parsed(text: str) -> Any:
        if len(text) > _LONGEST_DICTIONARY or sum(map(text.count, "([{")) > limits.NESTING:
            return None
        try:
            return ast.literal_eval(re.sub(r"\bnp\.\w+\(([^()]*)\)", r"\1", text))
        except (ValueError, SyntaxError, TypeError, RecursionError):
            return None

    text = file.text()
    rows = []
    lines = [0]
    limits.check_table(text.count("\n"), 3 * text.count("\n"), file.name)
    for number, line in enumerate(text.split("\n"), 1):
        if not line.strip() or line.startswith("#"):
            continue
        ends, brace, rest = line.partition("{")
        names = ends.split() if ends[-1:] == " " or not brace else ends[:-1].split(ends[-1:] or " ")
        if len(names) != 2 or not isinstance(
            values := parsed(brace + rest.strip()) if brace else {}, Mapping
        ):
            raise InputError(
                f"{file.name}, line {number}: two ids and a dictionary of plain values were expected. If "
                "ids hold spaces, write the file with delimiter=','."
            )
        rows.append(
            {
                "source": names[0].strip(),
                "target": names[1].strip(),
                **{str(name): value for name, value in values.items() if name not in ("source", "target")},
            }
        )
        lines.append(number)
    frame = records_frame(rows, file.name)
    if "weight" in frame:
        frame["weight"] = [row.get("weight", 1) for row in rows]
    table = frame_table(frame, file.record)
    table.lines[:] = lines
    return table


def _names_of_ends(links: list[Any], where: str) -> tuple[str, str]:
    for pair in (("source", "target"), ("from", "to")):
        if all(isinstance(each, dict) and {*pair} <= each.keys() for each in links):
            return pair
    raise InputError(f"{where}: some link lacks a source or a target. Give each both.")


def _as_keys(ends: list[Any], keys: list[Any], record: Record) -> list[Any]:
    """The nodes' ``keys`` that the links' ``ends`` mean: by their labels, or else by their positions."""
    by_label = {label(each): each for each in keys}
    labels = [label(end) for end in ends]
    if all(each in by_label for each in labels):
        return [by_label[each] for each in labels]
    if all(each.isdecimal() and int(each) < len(keys) for each in labels):
        record.note("ends", "the positions of the nodes, from 0")
        return [keys[int(each)] for each in labels]
    return ends
