"""Reading the same people in several waves."""

import os
import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchdyad.data.graph import Graph
from torchdyad.data.labels import id_labels, label, level_order
from torchdyad.data.panel import PRESENT
from torchdyad.data.record import Record
from torchdyad.data.union import as_directed
from torchdyad.io.assembly import assembled, node_tables
from torchdyad.io.cleaning.waves import wave_column
from torchdyad.io.ids import possible_ids
from torchdyad.io.nodes import read_nodes
from torchdyad.io.sources import is_path, ties_from
from torchdyad.io.tables import Table, frame_table
from torchdyad.io.ties import Ties
from torchdyad.messages import InputError, Message, count, listing
from torchdyad.options import ReadOptions
from torchdyad.support import limits

_SUFFIX = re.compile(r"(?i)(.+?)(?:[._ -]?(?:wave|w|t)[._]?|[._ -]|(?<=[a-z]{3}))(\d+)")

# The notices that a wave was taken for undirected.
_UNDIRECTED = ("all_mirrored", "declared_undirected", "directions_merged", "one_triangle")


def read_waves(edges: Any, nodes: Any, settings: ReadOptions) -> Graph:
    """Each wave is read among all the people. Who was in it, and with which attributes, is marked after."""
    record, tables = Record("waves"), node_tables(None, nodes, settings)
    lists = _lists(edges, nodes, settings, set().union(*map(possible_ids, tables)))
    if len(lists) < 2:
        raise InputError(
            f"`waves` needs two or more, and there is only {listing(lists) or 'none'}. Leave it out."
        )
    limits.check(len(lists), limits.WAVES, "Number of waves", "Merge times into fewer waves.")
    record.note("waves", f"{listing(lists, 12)}, in this order", "waves")
    own = _tables_by_wave(tables, {name: ties for name, (_, ties) in lists.items()}, settings)
    sources = [table.record for table in tables] * bool(own)
    everyone = pd.unique(np.concatenate([ties.ids for _, ties in lists.values()]))
    if own:
        merged = pd.concat(own.values())
        tables = [frame_table(merged[~merged.index.duplicated()].reset_index(), Record(tables[0].where))]
    graphs, options = {}, replace(settings, id="id") if own else settings
    for name, (source, ties) in lists.items():
        fresh = [replace(table, record=_copied(table.record)) for table in tables]
        graphs[name] = assembled(source, _among(ties, everyone) if not tables else ties, fresh, options, name)

    directed, first = any(each.directed for each in graphs.values()), next(iter(graphs.values()))
    frames = {}
    for name, graph in graphs.items():
        if not graph.labels.equals(first.labels) or graph.two_mode != first.two_mode:
            raise InputError(
                f"The wave '{name}' has other nodes than the first. Give a node table that lists all."
            )
        frame = own[name].reindex(graph.labels).set_axis(graph.ids) if own else graph.nodes
        there = _listed(lists[name][1], graph) & (graph.labels.isin(own[name].index) if own else True)
        if len(strays := graph.ids[~there & (graph.degrees > 0)]):
            raise InputError(
                f"{listing(strays)} have ties in the wave '{name}', and no row for it in the node table. Add "
                "them."
            )
        frames[name] = frame.assign(**{PRESENT: there.astype(float)})
    people, frames = _changing(_spread_out(frames, record), first, record)
    waves = {name: as_directed(graph) if directed else graph for name, graph in graphs.items()}
    _note_absences(waves, frames, record)
    network = replace(
        waves[next(reversed(waves))],
        nodes=people,
        panel={
            name: replace(wave, nodes=frames[name], notices=(), facts=(), blocks=None)
            for name, wave in waves.items()
        },
        orders={**first.orders} | {name: order for each in sources for name, order in each.orders.items()},
    )
    if settings.drop_isolates and (alone := _never_tied(waves)).any():
        record.note("left out", count(int(alone.sum()), "isolate"), "drop_isolates")
        record.warn(
            "isolates_left_out", f"Left out those with no tie in any wave: {listing(network.ids[alone])}."
        )
        network = network.subset(~alone)
    notices = _notices_by_wave(graphs, directed)
    facts = [fact for graph in graphs.values() for fact in graph.facts]
    facts += [fact for each in (*sources, record) for fact in each.facts]
    notices += [notice for each in (*sources, record) for notice in each.notices]
    return replace(network, notices=tuple(dict.fromkeys(notices)), facts=tuple(dict.fromkeys(facts)))


def _lists(edges: Any, nodes: Any, settings: ReadOptions, known: set[str]) -> dict[str, tuple[Any, Ties]]:
    """By wave, the source and its ties."""
    if is_path(edges) and os.path.isdir(edges):
        edges = _files(edges, nodes)
    elif isinstance(edges, list | tuple) or getattr(edges, "ndim", 0) == 3:
        edges = {k + 1: each for k, each in enumerate(edges)}
    if isinstance(edges, Mapping):
        plain = replace(settings, waves=False)
        return {
            label(key): (each, ties_from(each, f"wave {label(key)}", plain, known))
            for key, each in edges.items()
        }
    ties = ties_from(edges, "edges", settings, known)
    if ties.waves is None:
        what = f"no column '{settings.waves}'" if isinstance(settings.waves, str) else "no column of waves"
        raise InputError(
            f"{ties.where} has {what}. Name it in `waves`, or give a list with a file for each wave."
        )
    names = _in_order(set(ties.waves))
    if "" in names:
        raise InputError(f"{ties.where}: some rows name no wave. Fill it in, or delete them.")
    limits.check(len(names), limits.WAVES, f"{ties.where}, number of waves", "Merge times into fewer waves.")
    return {
        name: (edges, replace(ties.among(ties.waves == name), record=_copied(ties.record))) for name in names
    }


def _files(folder: Any, nodes: Any) -> dict[str, Path]:
    given = [
        Path(each).resolve()
        for each in (nodes if isinstance(nodes, list | tuple) else [nodes])
        if is_path(each)
    ]
    paths = [
        path
        for path in Path(folder).iterdir()
        if path.is_file() and path.name[0] != "." and path.resolve() not in given
    ]
    kinds = {re.sub(r"\d+", "", path.name) for path in paths}
    if len(kinds) != 1:
        raise InputError(
            f"The waves in the folder {folder} must be named alike but for a number, and it holds "
            f"{listing(sorted(path.name for path in paths), 8) or 'no file'}. Give a node table among them "
            "as `nodes`, or list the waves' files in their order."
        )
    numbered = {tuple(map(int, re.findall(r"\d+", path.name))): path for path in paths}
    if len(numbered) < len(paths):
        raise InputError(
            f"Two files in the folder {folder} have the same number. List the waves' files in their order."
        )
    return {"-".join(map(str, key)): numbered[key] for key in sorted(numbered)}


def _in_order(names: set[str]) -> list[str]:
    """A wrong order would model time backwards, so it must follow from numbers or dates."""
    if len({re.sub(r"\d+", "", name) for name in names}) == 1 and not any(
        re.match(r"\d\d?[-/.]\d\d?[-/.]", name) for name in names
    ):
        whole = all(
            re.fullmatch(r"[-\d.]+", name) and name.count("-") <= name.startswith("-") for name in names
        )
        return (
            level_order(names)
            if whole
            else sorted(names, key=lambda name: list(map(int, re.findall(r"\d+", name))))
        )
    if "" in names or not names:
        return [""] * bool(names)
    raise InputError(
        f"The order of the waves {listing(map(repr, sorted(names)), 8)} cannot be told from their names. "
        "Number them, write dates as 2024-05-31, or give a list with the ties of each."
    )


def _copied(record: Record) -> Record:
    return Record(record.where, list(record.facts), list(record.notices), dict(record.orders))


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
) -> dict[str, pd.DataFrame]:
    """The attributes in each wave, if there is a table for each, or one with a column of waves."""
    by_mode = len(tables) == 2 and (
        settings.two_mode or any(ties.second is not None for ties in lists.values())
    )
    if len(tables) == len(lists) and not by_mode and all(table.names == tables[0].names for table in tables):
        parts = dict(zip(lists, tables, strict=True))
    elif len(tables) == 1 and (name := wave_column(tables[0].names, settings)):
        table, column = tables[0], tables[0].column(name)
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
                cells=np.delete(table.cells[rows := np.r_[True, waves == wave]], column, 1),
                lines=table.lines[rows],
                index=None if table.index is None else table.index[rows[1:]],
                coded=coded,
            )
            for wave in lists
        }
    else:
        return {}
    return {wave: read_nodes(table, settings, lists[wave]).attributes for wave, table in parts.items()}


def _spread_out(frames: dict[str, pd.DataFrame], record: Record) -> dict[str, pd.DataFrame]:
    """Columns such as smoking.t1 and smoking.t2 become one that changes."""
    stems: dict[str, dict[str, str]] = defaultdict(dict)
    for column in (first := next(iter(frames.values()))):
        if (found := _SUFFIX.fullmatch(column)) and found[1] not in first:
            stems[found[1]][str(int(found[2]))] = column
    for stem, columns in stems.items():
        for keys in (list(frames), [str(k + 1) for k in range(len(frames))]):
            # The last wave's attributes explain nothing, and may be left out.
            if len(columns) > 1 and {*keys[:-1]} <= {*columns} <= {*keys}:
                record.warn(
                    "columns_by_wave",
                    f"The columns {listing(columns.values())} are taken for '{stem}' in each wave. If they "
                    "are separate attributes, rename them.",
                )
                frames = {
                    name: frame.assign(**{stem: frame[columns.get(key, columns[keys[-2]])]}).drop(
                        columns=[*columns.values()]
                    )
                    for key, (name, frame) in zip(keys, frames.items(), strict=True)
                }
                break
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
    if changing:
        record.note("changing", f"{listing(changing, 20)}; the earlier wave's values explain each step")
    return people, {name: frame.reindex(columns=[PRESENT, *changing]) for name, frame in frames.items()}


def _never_tied(waves: Mapping[str, Graph]) -> np.ndarray:
    return np.sum([wave.degrees for wave in waves.values()], 0) == 0


def _note_absences(waves: Mapping[str, Graph], frames: Mapping[str, pd.DataFrame], record: Record) -> None:
    ever = ~_never_tied(waves)
    for name, wave in waves.items():
        there = frames[name][PRESENT].to_numpy(bool)
        if not there.all():
            record.note("absent", f"{listing(wave.ids[~there])} in wave {name}")
        settled = np.bincount(wave.unobserved.ravel(), minlength=wave.n_nodes)
        settled = settled if wave.structural is None else settled + abs(wave.structural).sum(1)
        silent = there & ever & (settled < wave.partners) & (wave.degrees == 0)
        if silent.any() and wave.n_edges > 2 * there.sum():
            record.warn(
                "silent_in_wave",
                f"{listing(wave.ids[silent])} have no tie in wave {name}, and count as having chosen so. If "
                "they were absent, give the node table a column of waves, with a row for each who was there.",
            )


def _notices_by_wave(graphs: Mapping[str, Graph], directed: bool) -> list[Message]:
    """Each wave's notices once, with the names of the waves unless all have it."""
    waves: dict[Message, list[str]] = defaultdict(list)
    for name, graph in graphs.items():
        overruled = directed and not graph.directed
        for notice in graph.notices:
            if not (overruled and notice.code in _UNDIRECTED):
                waves[notice].append(name)
    return [
        notice if len(names) == len(graphs) else notice.prefixed(f"In wave {listing(names)}: ")
        for notice, names in waves.items()
    ]
