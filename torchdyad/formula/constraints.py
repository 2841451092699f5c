"""ergm's constraints, translated into blocks, structural ties and ``max_ties``."""

from dataclasses import replace
from typing import TypeVar

import numpy as np
import pandas as pd
from scipy import sparse

from torchdyad.data.columns import Columns
from torchdyad.data.graph import G, Graph
from torchdyad.data.labels import id_labels
from torchdyad.formula.arguments import arguments, column_of, levels_of, single
from torchdyad.formula.ordering import in_r_order
from torchdyad.formula.syntax import Node, parse
from torchdyad.io.cleaning.pairs import structural_ties
from torchdyad.messages import InputError, count, listing, unknown
from torchdyad.options import TermOptions
from torchdyad.support import limits

Settings = TypeVar("Settings", bound=TermOptions)

# These hold in every fit here.
_ALWAYS = (".", "observed")


def constrained(network: G, options: Settings) -> tuple[G, Settings]:
    """The network and the options that say what ``options.constraints`` says. Doing it twice does no more."""
    if options.constraints is None:
        return network, options
    tree = parse(options.constraints)
    if tree.kind == "~":
        tree = tree.operands[-1]
    for node in _summands(tree):
        if node.kind not in ("name", "call"):
            raise node.fault("a constraint was expected. Constraints are joined by +.")
        if node.value == "bd":
            options = replace(options, max_ties=_bound(node, network, options.max_ties))
        elif node.value == "blockdiag":
            network = _in_blocks(node, network)
        elif node.value == "blocks":
            network = _with_cells_held(node, network, options.family)
        elif node.value not in _ALWAYS:
            raise unknown("constraint", node.value, ["bd", "blockdiag", "blocks"], "constraints")
    return network, options


def _summands(node: Node) -> list[Node]:
    if node.kind == "+":
        return [each for operand in node.operands for each in _summands(operand)]
    return [node]


def _bound(node: Node, network: Graph, max_ties: int | None) -> int:
    given = arguments(node, ["attribs", "maxout", "maxin", "minout", "minin"])
    if given.keys() != {"maxout"}:
        raise node.fault("of bd, only maxout is read, as in bd(maxout=5).")
    if network.two_mode:
        raise node.fault("in two modes bd bounds both. To bound the first mode alone, set `max_ties`.")
    most = single(given, "maxout", 5, int)
    if max_ties not in (None, most):
        raise node.fault(f"`max_ties` is {max_ties}, so leave out one of the two.")
    return most


def _attribute(node: Node, given: dict[str, Node], network: Graph) -> str:
    """The column that the constraint names, in which every node has a value."""
    if "attr" not in given:
        raise node.fault(f'{node.value} needs a column, as in {node.value}("school").')
    name = column_of(given["attr"])
    if name not in network.nodes:
        raise unknown("column", name, network.nodes.columns, "constraints")
    if len(lacking := network.ids[network.nodes[name].isna()]) or Columns(network.nodes).is_tags(name):
        raise InputError(f"constraints: each node needs one value of '{name}'. Fill in {listing(lacking)}.")
    return name


def _in_blocks(node: Node, network: G) -> G:
    name = _attribute(node, arguments(node, ["attr"]), network)
    if network.blocks == name:
        return network
    if network.blocks or network.panel or network.structural is not None or len(network.unobserved):
        raise node.fault(f"this network has other restrictions too. Read it with blocks={name!r} instead.")
    labels = pd.Series(id_labels(network.nodes[name].to_numpy(object), name), network.ids, object)
    blocked = replace(network, nodes=network.nodes.assign(**{name: labels}), blocks=name)
    if across := int((~blocked.are_dyads(network.ties)).sum()):
        raise node.fault(
            f"there are {count(across, 'tie')} across blocks. To leave them out, read with blocks={name!r}."
        )
    dyadic = {key: _within(matrix, blocked) for key, matrix in network.dyadic.items()}
    return replace(blocked, dyadic=dyadic)


def _within(matrix: sparse.csr_array, network: Graph) -> sparse.csr_array:
    """Without the cells that are no dyads."""
    cells = matrix.tocoo()
    kept = network.are_dyads(np.stack([cells.row, cells.col], 1))
    return sparse.csr_array((cells.data[kept], (cells.row[kept], cells.col[kept])), shape=cells.shape)


def _with_cells_held(node: Node, network: G, family: str) -> G:
    """The pairs in the cells of the mixing matrix that ``levels2`` chooses stay as they are observed."""
    given = arguments(node, ["attr", "levels", "levels2"])
    name = _attribute(node, given, network)
    if network.panel or network.two_mode or family != "binary":
        raise node.fault("blocks() is read for one wave of binary ties in one mode. Use `structural`.")
    members = Columns(network.nodes).members(name)
    levels = in_r_order(network, name, list(members))
    if chosen := levels_of(given, "levels"):
        levels = [levels[k] for k in chosen.among(levels, node.place, [len(members[a]) for a in levels])]
    cells = [(a, b) for j, b in enumerate(levels) for i, a in enumerate(levels) if network.directed or i <= j]
    which = levels_of(given, "levels2")
    if which is None and "levels2" not in given:
        return network
    held = (
        cells if which is None else [cells[k] for k in which.among([".".join(c) for c in cells], node.place)]
    )
    size = sum(len(members[a]) * len(members[b]) for a, b in held)
    limits.check(size, limits.UNOBSERVED_DYADS, "Pairs that blocks() holds", "Use blockdiag.")
    pairs = [np.stack(np.meshgrid(members[a], members[b]), -1).reshape(-1, 2) for a, b in held]
    if network.structural is not None:
        pairs.append(np.transpose(network.structural.nonzero()))
    pairs_held = np.concatenate([network.ties[:0], *pairs]).astype(np.int64)
    return replace(network, structural=structural_ties(network, pairs_held))
