"""Reading the same people in several waves."""

import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from torchdyad.data.graph import Graph
from torchdyad.data.labels import id_labels, label, level_order
from torchdyad.data.panel import PRESENT
from torchdyad.data.record import Record
from torchdyad.data.union import as_directed
from torchdyad.io.absences import never_tied, note_absences, without_unasked_blocks
from torchdyad.io.assembly import assembled, node_tables
from torchdyad.io.cleaning.answers import completion_column, has_finished
from torchdyad.io.cleaning.members import with_blocks_in_ids
from torchdyad.io.cleaning.waves import by_wave, wave_column
from torchdyad.io.ids import possible_ids
from torchdyad.io.nodes import Nodes, read_nodes
from torchdyad.io.tables import Table, frame_table
from torchdyad.io.ties import Ties
from torchdyad.io.wave_sources import for_wave, waves_in
from torchdyad.messages import InputError, Message, count, listing, unknown
from torchdyad.options import ReadOptions

_COUNT = re.compile(r"(?<= )\d+(?:,\d{3})*(?= [a-z])")
# The notices that a wave was taken for undirected.
_UNDIRECTED = ("all_mirrored", "declared_undirected", "directions_merged", "one_triangle")


def read_waves(edges: Any, nodes: Any, settings: ReadOptions) -> Graph:
    """Each wave is read among all the people. Who was in it, and with which attributes, is marked after."""
    record = Record("waves")
    tables = node_tables(None, nodes, settings)
    lists = waves_in(edges, nodes, settings, set().union(*map(possible_ids, tables)))
    record.note("waves", f"{listing(lists, 12)}, in this order", "waves")
    for wave in settings.nonrespondents if isinstance(settings.nonrespondents, Mapping) else ():
        if wave not in lists:
            raise unknown("wave", wave, lists, "nonrespondents")
    tables = tables or list(next(iter(lists.values()))[1].tables)
    listed = _tables_by_wave(tables, {name: ties for name, (_, ties) in lists.items()}, settings)
    if any(each.qualified for each in listed.values()):
        lists = {name: (source, with_blocks_in_ids(ties)) for name, (source, ties) in lists.items()}
    own = {name: each.attributes for name, each in listed.items()}
    sources = [table.record for table in tables] if own else []
    graphs = _graphs(lists, tables, own, settings)

    directed = any(each.directed for each in graphs.values())
    first = next(iter(graphs.values()))
    frames = {name: _people_in(name, graph, first, lists[name][1], own) for name, graph in graphs.items()}
    waves = {name: as_directed(graph) if directed else graph for name, graph in graphs.items()}
    waves = without_unasked_blocks(waves, frames, record)
    people, frames = _changing(_spread_out(frames, record), first, record)
    note_absences(waves, frames, record)
    network = replace(
        waves[next(reversed(waves))],
        nodes=people,
        panel={
            name: replace(wave, nodes=frames[name], notices=(), facts=(), blocks=None)
            for name, wave in waves.items()
        },
        orders={**first.orders} | {name: order for each in sources for name, order in each.orders.items()},
    )
    if settings.drop_isolates:
        network = _without_isolates(network, never_tied(waves), record)
    notices = _notices_by_wave(graphs, directed)
    facts = [fact for graph in graphs.values() for fact in graph.facts]
    for each in (*sources, record):
        notices += each.notices
        facts += each.facts
    return replace(network, notices=tuple(dict.fromkeys(notices)), facts=tuple(dict.fromkeys(facts)))


def _without_isolates(network: Graph, alone: np.ndarray, record: Record) -> Graph:
    if not alone.any():
        return network
    record.note("left out", count(int(alone.sum()), "isolate"), "drop_isolates")
    record.warn(
        "isolates_left_out", f"Left out those with no tie in any wave: {listing(network.ids[alone])}."
    )
    return network.without_isolates(alone)


def _graphs(
    lists: Mapping[str, tuple[Any, Ties]],
    tables: list[Table],
    own: dict[str, pd.DataFrame],
    settings: ReadOptions,
) -> dict[str, Graph]:
    """Each wave among all the people. ``own`` are their attributes by wave, if the tables have such."""
    everyone = pd.unique(np.concatenate([ties.ids for _, ties in lists.values()]))
    options = settings
    if own:
        merged = pd.concat(own.values())
        if column := completion_column(settings, merged.columns):
            silent = {name: each.index[~has_finished(column, each.pop(column))] for name, each in own.items()}
            options = replace(options, nonrespondents=silent)
            merged = merged.drop(columns=column)
        people = merged.groupby(level=0, sort=False).first() if merged.shape[1] else merged
        tables = [frame_table(people[~people.index.duplicated()].reset_index(), Record(tables[0].where))]
        options = replace(options, id="id")
    graphs = {}
    for name, (source, ties) in lists.items():
        fresh = [replace(table, record=table.record.copy()) for table in tables]
        own_options = for_wave(options, name, list(lists))
        graphs[name] = assembled(source, ties if tables else _among(ties, everyone), fresh, own_options, name)
    return graphs


def _people_in(
    name: str, graph: Graph, first: Graph, ties: Ties, own: dict[str, pd.DataFrame]
) -> pd.DataFrame:
    """The attributes in the wave ``name``, and the column of who is in it."""
    if not graph.labels.equals(first.labels) or graph.two_mode != first.two_mode:
        raise InputError(
            f"The wave '{name}' has other nodes than the first. Give a node table that lists all."
        )
    frame = graph.nodes
    there = _listed(ties, graph)
    if own:
        frame = own[name].reindex(graph.labels).set_axis(graph.ids)
        there = there & graph.labels.isin(own[name].index)
        if graph.blocks in frame:
            frame[graph.blocks] = _as_labels(frame[graph.blocks], graph.nodes[graph.blocks])
    if len(strays := graph.ids[~there & (graph.degrees > 0)]):
        raise InputError(
            f"{listing(strays)} have ties in the wave '{name}', and no row for it in the node table. Add "
            "them."
        )
    return frame.assign(**{PRESENT: there.astype(float)})


def _as_labels(own: pd.Series, known: pd.Series) -> pd.Series:
    """Each person's block in one wave, as text like the ``known`` blocks, also where it is a number."""
    return own.map(label, na_action="ignore").where(own.notna(), known).astype(known.dtype)


def _among(ties: Ties, everyone: np.ndarray) -> Ties:
    """The same ties among all the people of any wave."""
    if ties.bare or ties.second is not None:
        return ties
    places = pd.Index(everyone).get_indexer(ties.ids)
    attributes = (
        None if ties.attributes is None else ties.attributes.set_axis(places).reindex(range(len(everyone)))
    )
    return replace(ties, ids=everyone, pairs=places[ties.pairs], attributes=attributes)


def _listed(ties: Ties, graph: Graph) -> np.ndarray:
    """(n,) a matrix or a graph names all who are in its wave. A list of ties leaves out isolates too."""
    whole = (
        (ties.matrix or ties.attributes is not None)
        and not ties.bare
        and pd.Index(ties.ids).isin(graph.labels).all()
    )
    return graph.labels.isin(ties.ids) if whole else np.ones(graph.n_nodes, bool)


def _tables_by_wave(
    tables: list[Table], lists: Mapping[str, Ties], settings: ReadOptions
) -> dict[str, Nodes]:
    """The attributes in each wave, if there is a table for each, or one with a column of waves."""
    by_mode = len(tables) == 2 and (
        settings.two_mode or any(ties.second is not None for ties in lists.values())
    )
    if len(tables) == len(lists) and not by_mode and all(table.names == tables[0].names for table in tables):
        parts = dict(zip(lists, tables, strict=True))
    elif len(tables) == 1 and (name := wave_column(tables[0].names, settings)):
        table = tables[0]
        column = tables[0].column(name)
        waves = id_labels(table.cells[1:, column], table.where)
        if not {*waves} & {*lists} and not isinstance(settings.waves, str):
            return {}
        if lacking := [wave for wave in lists if wave not in waves]:
            raise InputError(
                f"{table.where} has no rows whose '{name}' is {listing(lacking)}. Add those of that wave."
            )
        if extra := level_order({*waves} - {*lists}):
            table.record.note("left out", f"the rows of '{name}' {listing(extra)}, which has no ties")
        coded = {k - (k > column): levels for k, levels in table.coded.items() if k != column}
        parts = {
            wave: replace(
                table,
                content=np.delete(table.cells[rows := np.r_[True, waves == wave]], column, 1),
                lines=table.lines[rows],
                index=None if table.index is None else table.index[rows[1:]],
                coded=coded,
            )
            for wave in lists
        }
    else:
        return {}
    return {wave: read_nodes(table, settings, lists[wave]) for wave, table in parts.items()}


def _spread_out(frames: dict[str, pd.DataFrame], record: Record) -> dict[str, pd.DataFrame]:
    """Columns such as smoking.t1 and smoking.t2 become one that changes."""
    for stem, columns in by_wave(next(iter(frames.values())).columns, list(frames)).items():
        record.warn(
            "columns_by_wave",
            f"The columns {listing(dict.fromkeys(columns))} are taken for '{stem}' in each wave. If they "
            "are separate attributes, rename them.",
        )
        frames = {
            name: frame.assign(**{stem: frame[column]}).drop(columns=columns)
            for column, (name, frame) in zip(columns, frames.items(), strict=True)
        }
    return frames


def _changing(
    frames: dict[str, pd.DataFrame], first: Graph, record: Record
) -> tuple[pd.DataFrame, dict[str, pd.DataFrame]]:
    """Each person's first known attributes; and by wave, the columns that differ from those."""
    known = pd.concat(frames.values()).drop(columns=PRESENT)
    people = known.groupby(level=0, sort=False).first().reindex(first.ids) if known.shape[1] else first.nodes

    def differs(name: str, frame: pd.DataFrame) -> bool:
        cells = frame.get(name, people[name])
        return bool((cells.notna() & (cells != people[name])).any())

    changing = [name for name in people if any(differs(name, frame) for frame in frames.values())]
    if first.blocks in changing:
        raise InputError(
            f"People change their '{first.blocks}' between waves, and blocks cannot. Leave out `blocks`."
        )
    _note_filled(frames, people.drop(columns=changing), record)
    if changing:
        record.note(
            "changing",
            f"{listing(changing, 20)}; the earlier wave's values explain each step",
            "covariates_at",
        )
    return people, {name: frame.reindex(columns=[PRESENT, *changing]) for name, frame in frames.items()}


def _note_filled(frames: dict[str, pd.DataFrame], people: pd.DataFrame, record: Record) -> None:
    """Say how many gaps in the columns of ``people``, which never change, are filled from other waves."""
    gaps = sum(
        (frame.reindex(columns=people.columns).isna() & people.notna()).loc[frame[PRESENT] > 0].sum()
        * people.columns.isin(frame.columns)
        for frame in frames.values()
    )
    if filled := [f"{name} ({number:,})" for name, number in pd.Series(gaps).items() if number]:
        record.note("filled", f"from other waves: {listing(filled, 20)}")
        record.warn(
            "filled_from_other_waves",
            "These columns never change where they are known, so their gaps were filled from the same "
            f"person's other waves, in so many person-waves: {listing(filled, 20)}.",
        )


def _notices_by_wave(graphs: Mapping[str, Graph], directed: bool) -> list[Message]:
    """One notice for all waves that have it, also where only its numbers differ."""
    alike: dict[tuple[str, str], dict[str, Message]] = defaultdict(dict)
    for name, graph in graphs.items():
        overruled = directed and not graph.directed
        for notice in graph.notices:
            if not (overruled and notice.code in _UNDIRECTED):
                own = alike[notice.code, _COUNT.sub("0", notice)]
                (own if name not in own else alike[notice.code, notice])[name] = notice
    return [_merged(by_name, len(graphs)) for by_name in alike.values()]


def _merged(notices: dict[str, Message], n_waves: int) -> Message:
    """From those of some waves. "Left 3 dyads" and "Left 5 dyads" become "Left 3/5 dyads"."""
    first, *others = notices.values()
    if len(notices) == n_waves and all(each == first for each in others):
        return first
    counts = iter(zip(*map(_COUNT.findall, notices.values()), strict=True))

    def joined_counts(_: re.Match) -> str:
        numbers = next(counts)
        return numbers[0] if len(set(numbers)) == 1 else "/".join(numbers)

    text = f"In wave {listing(notices, None)}: {_COUNT.sub(joined_counts, first)}"
    subjects = dict.fromkeys(subject for each in notices.values() for subject in each.subjects)
    return Message(first.code, text, subjects, first.severity)
