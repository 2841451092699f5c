"""Who is in a study, who answered, and who is in the analysis."""

from collections import Counter

import numpy as np
import pandas as pd

from torchdyad.data.graph import PREVIOUS, STEP, Graph
from torchdyad.data.panel import at_wave, present, rejoined
from torchdyad.messages import count, joined


def has_dyads(network: Graph) -> np.ndarray:
    """(n,) whether any tie of each node is observed, and free to exist or not."""
    settled = np.bincount(network.unobserved.ravel(), minlength=network.n_nodes)
    if network.structural is not None:
        settled = settled + abs(network.structural.multiply(network.structural.T)).sum(1)
    return settled < network.partners


def listed(network: Graph) -> pd.DataFrame:
    """By block and wave: the ``nodes`` that are listed, those who ``answered``, and the ``ties``."""
    return _table(network, None)


def analysed(graph: Graph) -> pd.DataFrame:
    """The table of ``listed`` for the graph of a fit, with ``nodes_used``, ``ties_used`` and ``why``.

    A wave after the first is used as the outcome of a step, and the first as the start of the first step.
    """
    return _table(graph.actors or graph.whole or graph, rejoined(graph))


def in_words(graph: Graph) -> str:
    """The size of a fit's graph, and what part of the network as read that is."""
    if graph.actors is None and graph.whole is None and has_dyads(graph).all():
        return graph.size
    return f"{(graph.actors or graph.whole or graph).size}; analysed are {analysed_in_words(graph)}"


def analysed_in_words(graph: Graph) -> str:
    """How many people, person-waves and ties a fit's graph has."""
    table = analysed(graph)
    if not graph.actors:
        return f"{table['nodes_used'].sum():,} nodes and {count(int(table['ties_used'].sum()), 'tie')}"
    table = table[table.index.get_level_values("wave") != next(iter(graph.actors.panel))]
    steps = rejoined(graph)
    return (
        f"{len(np.unique(steps.person[has_dyads(steps)])):,} people, in {table['nodes_used'].sum():,} of the "
        f"{table['nodes'].sum():,} person-waves after the first wave, with "
        f"{count(int(table['ties_used'].sum()), 'tie')}"
    )


def _table(network: Graph, fitted: Graph | None) -> pd.DataFrame:
    blocks = network.nodes[network.blocks] if network.blocks else pd.Series("all", network.ids)
    isolates = Counter(network.dropped_isolates)
    tables = {}
    for name in network.panel or ["all"]:
        wave = at_wave(network, name) if network.panel else network
        there = present(network, name) if network.panel else np.ones(network.n_nodes, bool)
        answered = there.copy()
        answered[there] = has_dyads(wave.subset(there))
        people = pd.DataFrame({"nodes": there, "answered": answered, "ties": wave.degrees}, network.ids)
        if fitted is not None:
            people["nodes_used"], people["ties_used"] = _used(network, fitted, name)
        table = people.groupby(blocks.to_numpy(), sort=False).sum()
        table[table.filter(like="ties").columns] //= 2
        table["nodes"] += [isolates[block] for block in table.index]
        if fitted is not None:
            reasons = pd.Series(_reasons(network, fitted, name, people), network.ids)
            by_block = reasons.groupby(blocks.to_numpy(), sort=False)
            table["why"] = [
                _tally(each, isolates[block], table["answered"][block]) for block, each in by_block
            ]
        tables[name] = table
    table = pd.concat(tables, names=["wave", "block"]).swaplevel()
    order = pd.factorize(table.index.get_level_values("block"))[0]
    return table.iloc[np.argsort(order, kind="stable")]


def _step_of(network: Graph, wave: str) -> str:
    """The later wave of the step in which a wave is used."""
    first, second, *_ = network.panel
    return second if wave == first else wave


def _used(network: Graph, fitted: Graph, wave: str) -> tuple[np.ndarray, np.ndarray]:
    """(n,) whether each person of ``network`` is in the fit in this wave, and with how many ties."""
    used = np.zeros(network.n_nodes, bool)
    degrees = np.zeros(network.n_nodes, int)
    if not network.panel:
        places = network.labels.get_indexer(fitted.labels)
        used[places] = has_dyads(fitted)
        degrees[places] = fitted.degrees
        return used, degrees
    rows = (fitted.nodes[STEP] == _step_of(network, wave)).to_numpy()
    own = fitted.degrees
    if wave != _step_of(network, wave):
        before = fitted.dyadic[PREVIOUS]
        own = before.sum(1) + before.sum(0) if fitted.directed else before.sum(1)
    used[fitted.person[rows]] = has_dyads(fitted)[rows]
    degrees[fitted.person[rows]] = own[rows]
    return used, degrees


def _reasons(network: Graph, fitted: Graph, wave: str, people: pd.DataFrame) -> np.ndarray:
    """(n,) why each person who is listed in a wave is not used; empty for the others."""
    reasons = np.full(network.n_nodes, "", object)
    if network.panel:
        names = list(network.panel)
        other = names[max(names.index(wave) - 1, 0) or int(wave == names[0])]
        reasons[:] = f"absent or silent in wave {other}"
    else:
        reasons[:] = "without an observed dyad"
    if whole := fitted.whole:
        lost = ~whole.labels.isin(fitted.labels)
        if network.panel:
            lost &= (whole.nodes[STEP] == _step_of(network, wave)).to_numpy()
        gaps = gaps_that_cost(whole, fitted)[lost]
        reasons[whole.person[lost]] = [f"without {joined(gaps.columns[row])}" for row in gaps.to_numpy()]
    reasons[~people["answered"]] = "without an answer"
    reasons[people["nodes_used"] | ~people["nodes"]] = ""
    return reasons


def gaps_that_cost(whole: Graph, fitted: Graph) -> pd.DataFrame:
    """For the nodes of ``whole``, the empty cells in those columns for whose sake nodes were left out."""
    gaps = whole.nodes[list(whole.costly_columns)].isna()
    if whole.second is not None and fitted.second is not None:
        # A column of one mode is empty in the other, which costs nobody.
        for mode in (False, True):
            allowed = fitted.nodes.loc[fitted.second == mode, gaps.columns].isna().any()
            gaps.loc[whole.second == mode, allowed] = False
    return gaps


def _tally(reasons: pd.Series, isolates: int, answered: int) -> str:
    counts = Counter(reason for reason in reasons if reason)
    if counts and not answered:
        return f"{counts.total():,} not asked"
    counts["without any tie"] = isolates
    return "; ".join(f"{number:,} {reason}" for reason, number in counts.most_common() if number)
