"""GraphML, GEXF, GML and Pajek files."""

import io
import re
import shlex
import warnings
from collections.abc import Set
from typing import Any

import networkx as nx
from defusedxml import DefusedXmlException, ElementTree

from torchdyad import limits
from torchdyad.messages import InputError, first_line
from torchdyad.network.files import File, check_nesting
from torchdyad.network.objects import networkx_ties
from torchdyad.network.ties import Ties
from torchdyad.options import ReadOptions

_DRAWING = {"x", "y", "z", "size", "r", "g", "b"}


def read_graph_file(file: File, options: ReadOptions, known: Set[str]) -> Ties:
    """The ties and node attributes of a graph file."""
    kind = file.format
    try:
        with warnings.catch_warnings(action="ignore"):
            graph = {"graphml": _graphml, "gexf": _gexf, "gml": _gml, "pajek": _pajek}[kind](file)
    except InputError:
        raise
    except DefusedXmlException as error:
        raise InputError(
            f"{file.name} declares XML entities, which are never resolved. Remove its DOCTYPE."
        ) from error
    except Exception as error:  # networkx lets all manner of errors through from a damaged file
        raise InputError(
            f"{file.name} is not a sound {kind} file ({first_line(error)}). Export it again."
        ) from error
    drawn = False
    for _, attributes in graph.nodes(data=True):
        for name, value in graph.graph.get("node_default", {}).items():
            attributes.setdefault(name, value)
        # Gephi adds each node's position and colour.
        gephi = {"r", "g", "b", "size"} <= attributes.keys()
        for name in [
            name
            for name, value in attributes.items()
            if isinstance(value, dict) or (gephi and name in _DRAWING)
        ]:
            del attributes[name]
            drawn = True
    ties = networkx_ties(graph, file.name, options, known, generated_keys=True)
    ties.notices += file.notices + [f"{file.name}: left out the nodes' positions and colours."] * drawn
    return ties


def _xml(file: File) -> io.BytesIO:
    """The file, once it is known to hold no entities and no deep nesting."""
    declared = re.match(rb"<\?xml[^>]*encoding=.(?i:iso|windows|latin)", file.data)
    data = file.data if declared else re.sub(r"^\s*<\?xml[^>]*>", "", file.text()).encode()
    depth = 0
    for event, element in ElementTree.iterparse(io.BytesIO(data), events=("start", "end")):
        depth += 1 if event == "start" else -1
        limits.check(depth, limits.NESTING, f"{file.name}, levels of nesting", "Flatten it.")
        element.clear()
    return io.BytesIO(data)


def _graphml(file: File) -> Any:
    graphs = list(nx.readwrite.graphml.GraphMLReader(force_multigraph=True)(path=_xml(file)))
    if len(graphs) > 1:
        raise InputError(f"{file.name} holds {len(graphs)} graphs. Save the one to fit in a file of its own.")
    return graphs[0] if graphs else nx.read_graphml(_xml(file), force_multigraph=True)


def _gexf(file: File) -> Any:
    data = re.sub(
        rb"https?://(www\.)?gexf\.net/1\.[13](draft)?", b"http://www.gexf.net/1.2draft", _xml(file).read()
    )
    return nx.read_gexf(io.BytesIO(data))


def _gml(file: File) -> Any:
    text = file.text()
    check_nesting(text, file.name)
    text = re.sub(r"\bmultigraph\s+[01]\b", "", text)
    text = re.sub(r"(?m)^\s*graph\s*\[", "graph [ multigraph 1 ", text, count=1)
    # networkx reads 1e-05 as the number 1 and a stray word.
    text = re.sub(r"(?m)^(\s*\w+\s+-?\d+)([eE][-+]?\d+\s*)$", r"\1.0\2", text)
    text = re.sub(r"(?m)^(\s*\w+\s+)NaN\s*$", r"\1NAN", text)
    return nx.parse_gml(text.encode("ascii", "xmlcharrefreplace").decode(), label=None)


def _pajek(file: File) -> Any:
    """Read here because networkx drops *Arcslist and *Edgeslist sections, and needs every vertex listed."""
    graph, section, row, mutual, directed = nx.MultiDiGraph(), "", 0, [], False
    for number, line in enumerate(file.text().split("\n"), 1):
        if not line.strip() or line.lstrip().startswith(("%", "#")):
            continue
        try:
            lexer = shlex.shlex(line, posix=True)
            lexer.whitespace_split, lexer.quotes, lexer.commenters, lexer.escape = True, '"', "", ""
            words = list(lexer) if '"' in line else line.split()
            if words[0].startswith("*"):
                section, row = words[0][1:].lower(), 0
                if section == "vertices" and not len(graph):
                    limits.check(
                        int(words[1]), limits.NODES, f"{file.name}, nodes", "Fit a part of the network."
                    )
                    graph.add_nodes_from(range(1, int(words[1]) + 1))
                elif section not in ("network", "arcs", "edges", "arcslist", "edgeslist", "matrix") or (
                    section == "network" and len(graph)
                ):
                    raise ValueError("only one network, without partitions or vectors, can be read")
            elif section == "vertices":
                graph.nodes[int(words[0])].update({"label": words[1]} if len(words) > 1 else {})
            else:
                row += 1
                if section == "matrix":
                    found = [(row, k, float(word)) for k, word in enumerate(words, 1) if float(word)]
                elif section.endswith("list"):
                    found = [(int(words[0]), int(word), 1.0) for word in words[1:]]
                else:
                    weighted = len(words) > 2 and not words[2][0].isalpha()
                    found = [(int(words[0]), int(words[1]), float(words[2]) if weighted else 1.0)]
                if not all(i in graph and j in graph for i, j, _ in found):
                    raise ValueError("no such vertex")
                graph.add_weighted_edges_from(found)
                if section.startswith("edges"):
                    mutual += [(j, i, weight) for i, j, weight in found]
                else:
                    directed = True
        except InputError:
            raise
        except (ValueError, IndexError, KeyError) as error:
            raise InputError(
                f"{file.name}, line {number}: cannot read '{line.strip()[:40]}' ({first_line(error)}). "
                "Correct that line."
            ) from error
    if directed:
        graph.add_weighted_edges_from(mutual)
        return graph
    undirected = nx.MultiGraph()
    undirected.add_nodes_from(graph.nodes(data=True))
    undirected.add_edges_from(graph.edges(data=True))
    return undirected
