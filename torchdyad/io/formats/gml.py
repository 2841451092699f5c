"""GML. It is read here because networkx refuses repeated ties, exponents, infinities and non-ASCII text."""

import html
import re
from typing import Any

from torchdyad.io.files import File
from torchdyad.io.objects import Listing
from torchdyad.io.ties import choose_relation
from torchdyad.messages import InputError
from torchdyad.support import limits

_ITEM = re.compile(r'(?:\s|#.*)*+(?:(\])|([A-Za-z_][\w.]*+)\s*+(\[|"[^"]*+"|[^\s\[\]"]++)|(\Z)|)')


def read_gml(file: File, relation: str | None) -> Listing:
    text = file.text()
    nodes, edges = (sum(1 for _ in re.finditer(rf"{kind}\s*\[", text)) for kind in ("node", "edge"))
    limits.check_nodes(nodes, file.name)
    limits.check_table(edges, 8 * text.count("["), file.name)
    stack: list[tuple[str, dict[str, Any]]] = [("", {})]
    graphs: list[tuple[str, Listing]] = []
    graph = Listing(file.record, False)

    def fault(item: re.Match, what: str) -> InputError:
        line = text.count("\n", 0, item.end()) + 1
        return InputError(f"{file.name}, line {line}: {what}. Correct it, or export the file again.")

    for item in _ITEM.finditer(text):
        closed, key, value, end = item.groups()
        if value == "[":
            stack.append((key, {}))
            limits.check(len(stack), limits.NESTING, f"{file.name}, levels of nesting", "Flatten it.")
        elif key:
            _add_entry(stack[-1][1], key, _typed(value))
        elif closed and len(stack) > 1:
            kind, values = stack.pop()
            if len(stack) == 2 and kind in ("node", "edge"):
                if lacking := _add_element(graph, kind, values):
                    raise fault(item, f"the {kind} needs {lacking}")
            elif len(stack) == 1 and kind == "graph":
                graph.directed = bool(values.get("directed"))
                graph.directions = [graph.directed] * len(graph.directions)
                graphs.append((str(values.get("name", values.get("label", len(graphs) + 1))), graph))
                graph = Listing(file.record, False)
        elif end is None:
            raise fault(item, "a key and its value were expected")
        elif len(stack) > 1 or not graphs:
            raise fault(item, "the graph does not end")
        else:
            break
    names = [name for name, _ in graphs]
    graph = graphs[choose_relation(names, relation, file.record) if len(graphs) > 1 else 0][1]
    graph.require_declared()
    return graph


def _add_entry(entries: dict[str, Any], key: str, value: object) -> None:
    """A key that stands several times is a list."""
    if key not in entries:
        entries[key] = value
    elif isinstance(entries[key], list):
        entries[key].append(value)
    else:
        entries[key] = [entries[key], value]


def _add_element(graph: Listing, kind: str, values: dict[str, Any]) -> str:
    """Add a node or an edge. If it cannot be added, returns what it needs."""
    names = ["id"] if kind == "node" else ["source", "target"]
    ends = [values.pop(name, None) for name in names]
    if not all(isinstance(each, int | float | str) for each in ends):
        return " and ".join(f"one {name}" for name in names)
    for each in values.values():
        if isinstance(each, list) and each[0] == "_networkx_list_start":
            del each[0]
    if kind == "node":
        graph.add_node(ends[0], values)
    else:
        graph.add_edge(ends[0], ends[1], True, values)
    return ""


def _typed(word: str) -> Any:
    if word[0] == '"':
        return html.unescape(word[1:-1])
    try:
        return int(word) if word.lstrip("+-").isdigit() else float(word)
    except ValueError:
        return word
