"""GraphML and GEXF. Read here because networkx drops nested graphs, defaults and mixed directions."""

import io
import re
from collections.abc import Iterator
from functools import partial
from typing import Any
from xml.etree.ElementTree import Element

from defusedxml import DefusedXmlException, ElementTree

from torchdyad.io.files import File
from torchdyad.io.objects import Listing
from torchdyad.io.ties import choose_relation
from torchdyad.messages import InputError, first_line, listing
from torchdyad.support import limits

_DRAWING = {"x", "y", "z", "size", "r", "g", "b"}
_NUMBERS = ("int", "integer", "long", "short", "byte", "biginteger", "float", "double", "bigdecimal")


def read_graphml(file: File, relation: str | None) -> Listing:
    keys: dict[str, tuple[str, str, str]] = {}
    defaults: dict[str, Any] = {}
    graphs: list[tuple[str, Listing]] = []
    directions: list[bool] = []

    data = partial(_graphml_values, keys)
    for started, element in _elements(file):
        if element.tag == "graph" and started:
            directed = element.get("edgedefault", "").strip() == "directed"
            if not directions:
                graphs.append((element.get("id") or str(len(graphs) + 1), Listing(file.record, directed)))
            directions.append(directed)
        elif element.tag == "graph":
            directions.pop()
        elif element.tag == "key" and not started:
            key = _needed(element, "id", file)
            kind = element.get("attr.type", "string")
            keys[key] = element.get("attr.name", key), kind, element.get("for", "all")
            if (default := element.find("default")) is not None:
                defaults[key] = _typed(default.text, kind)
        elif element.tag in ("hyperedge", "locator"):
            raise InputError(
                f"{file.name} has a {element.tag}, which is no tie between two nodes of this file. "
                "Write each tie as an edge."
            )
        elif element.tag == "node" and directions:
            graphs[-1][1].add_node(
                _needed(element, "id", file), {} if started else data(element), again=not started
            )
        elif element.tag == "edge" and directions and not started:
            said = element.get("directed", str(directions[-1])).strip().lower()
            ends = _needed(element, "source", file), _needed(element, "target", file)
            graphs[-1][1].add_edge(*ends, said in ("true", "1"), data(element))
    if not graphs:
        raise InputError(f"{file.name} holds no graph. Export it again.")
    names = [name for name, _ in graphs]
    graph = graphs[choose_relation(names, relation, file.record) if len(graphs) > 1 else 0][1]
    for key, value in defaults.items():
        name, _, domain = keys[key]
        graph.set_default(name, value, nodes=domain in ("node", "all"), edges=domain in ("edge", "all"))
    _drop_drawing(graph)
    return graph


def _graphml_values(keys: dict[str, tuple[str, str, str]], element: Element) -> dict[str, Any]:
    """The attributes of a node or an edge, given the name and the type of each key."""
    attributes = {}
    for child in element.findall("data"):
        key = child.get("key", "")
        name, kind, _ = keys.get(key, (key, "", ""))
        if not len(child):
            attributes[name] = _typed(child.text, kind)
        elif (drawn := child.find(".//NodeLabel")) is not None:
            attributes.setdefault("label", drawn.text)
    return attributes


def _drop_drawing(graph: Listing) -> None:
    """Gephi adds each node's position and colour."""
    drawn = [values for values in graph.nodes if {"r", "g", "b", "size"} <= values.keys()]
    for values in drawn:
        for name in _DRAWING:
            values.pop(name, None)
    if drawn:
        graph.record.note("left out", "the nodes' positions and colours")


def read_gexf(file: File, relation: str | None) -> Listing:
    graph = Listing(file.record, False)
    domain = "node"
    timed = False
    keys: dict[tuple[str, str], tuple[str, str]] = {}
    defaults = {}
    changing: set[tuple[str, str]] = set()
    data = partial(_gexf_values, keys, changing)
    for started, element in _elements(file):
        if element.tag == "graph" and started:
            graph.directed = element.get("defaultedgetype") == "directed"
        elif element.tag == "attributes" and started:
            domain = element.get("class", "node")
        elif element.tag == "attribute" and not started:
            key = _needed(element, "id", file)
            kind = element.get("type", "string").lower()
            keys[domain, key] = element.get("title", key), kind
            if (default := element.find("default")) is not None:
                defaults[domain, keys[domain, key][0]] = _typed(default.text, kind)
        elif element.tag == "node":
            graph.add_node(_needed(element, "id", file), {} if started else data(element), again=not started)
        elif element.tag == "edge" and not started:
            directed = element.get("type", "directed" if graph.directed else "") == "directed"
            graph.add_edge(
                _needed(element, "source", file), _needed(element, "target", file), directed, data(element)
            )
            timed |= _is_timed(element)
    for (domain, name), value in defaults.items():
        graph.set_default(name, value, nodes=domain == "node", edges=domain == "edge")
    if changing:
        _drop_changing(graph, changing, file)
    if timed:
        file.record.warn(
            "times_pooled",
            f"{file.name}: the ties of all times are pooled. For one time, export that time alone.",
        )
    return graph


def _gexf_values(
    keys: dict[tuple[str, str], tuple[str, str]], changing: set[tuple[str, str]], element: Element
) -> dict[str, Any]:
    """The attributes of a node or an edge. Those that have several values are added to ``changing``."""
    own: dict[str, Any] = {name: element.get(name) for name in ("label", "kind") if name in element.attrib}
    if "weight" in element.attrib:
        own["weight"] = _typed(element.get("weight"), "double")
    attributes: dict[str, Any] = {}
    for child in element.findall("attvalues/attvalue"):
        key = child.get("for", child.get("id", ""))
        name, kind = keys.get((element.tag, key), (key, ""))
        value = _typed(child.get("value"), kind)
        if attributes.setdefault(name, value) is not value and attributes[name] != value:
            changing.add((element.tag, name))
    return own | attributes


def _is_timed(edge: Element) -> bool:
    return bool({"start", "end", "timestamp"} & edge.attrib.keys()) or edge.find("spells") is not None


def _drop_changing(graph: Listing, changing: set[tuple[str, str]], file: File) -> None:
    for domain, name in changing:
        for values in graph.nodes if domain == "node" else graph.values:
            values.pop(name, None)
    file.record.warn(
        "changing_attributes",
        f"{file.name}: left out {listing(sorted(repr(name) for _, name in changing))}, with several "
        "values over time. Which time do you mean? Export that time alone, or give its values in a node "
        "table.",
    )


def _elements(file: File) -> Iterator[tuple[bool, Any]]:
    """Each element, without its namespace, as it starts and as it ends. Nodes and edges are then emptied."""
    data = re.sub(r"^\s*<\?xml[^>]*>", "", file.text()).encode()
    nodes, edges = (data.count(b"<%b " % tag) + data.count(b":%b " % tag) for tag in (b"node", b"edge"))
    limits.check_nodes(nodes, file.name)
    limits.check_table(edges, 8 * data.count(b"<"), file.name)
    depth = 0
    try:
        for event, element in ElementTree.iterparse(io.BytesIO(data), events=("start", "end")):
            started = event == "start"
            depth += 1 if started else -1
            if started:
                element.tag = element.tag.rpartition("}")[2]
                if depth > limits.NESTING:
                    limits.check(depth, limits.NESTING, f"{file.name}, levels of nesting", "Flatten it.")
            yield started, element
            if not started and element.tag in ("node", "edge"):
                element.clear()
    except DefusedXmlException as error:
        raise InputError(
            f"{file.name} declares XML entities, which are never resolved. Remove its DOCTYPE."
        ) from error
    except ElementTree.ParseError as error:
        raise InputError(
            f"{file.name} is not well-formed XML ({first_line(error)}). Export it again."
        ) from error


def _needed(element: Any, name: str, file: File) -> str:
    if name not in element.attrib:
        raise InputError(
            f"{file.name}: a <{element.tag}> lacks its '{name}'. Correct it, or export it again."
        )
    return element.attrib[name]


def _typed(text: str | None, kind: str) -> Any:
    text = (text or "").strip()
    if kind.startswith("list"):
        items = re.findall(r""""[^"]*"|'[^']*'|[^|,;\s][^|,;]*""", text.removeprefix("[").removesuffix("]"))
        return [_typed(item.strip().strip("\"'"), kind.removeprefix("list")) for item in items]
    if kind == "boolean":
        return {"1": "true", "0": "false"}.get(text, text)
    if kind in _NUMBERS:
        try:
            return int(text) if text.lstrip("-").isdigit() else float(text)
        except ValueError:
            return text
    return text
