"""What the layouts with a row for each person share: who answered, and what else the row says of them."""

from collections.abc import Set
from dataclasses import replace

import numpy as np
import pandas as pd

from torchdyad.data import headers
from torchdyad.data.labels import all_integers, id_codes, id_labels, label
from torchdyad.data.record import Record
from torchdyad.data.values import MISSING
from torchdyad.io.cleaning.answers import FINISHED, completion_column, has_finished, is_completion
from torchdyad.io.cleaning.waves import order_of_events, wave_column, wave_rows
from torchdyad.io.nodes import FOOTER, in_block
from torchdyad.io.tables import Table, frame_table
from torchdyad.io.ties import Ties
from torchdyad.messages import InputError, count, listing
from torchdyad.options import ReadOptions

_SAMPLE = 2000


def ego_column(table: Table, options: ReadOptions, rest: list[int], named: Set[str]) -> int | None:
    """Which of the ``rest`` has those who answer: the one that holds the ``named``, or is named like ids."""
    names = table.names
    if wanted := options.source or (options.id if options.id in names else None):
        return table.column(wanted)
    rest = [k for k in rest if names[k] not in (options.block_column, options.waves, FINISHED)]
    ranked = sorted(rest, key=lambda k: (not headers.meaning(names[k]), not headers.names_ids(names[k])))

    def holds(k: int) -> bool:
        own = {label(cell).casefold() for cell in table.below(k)[: _SAMPLE - 1]}
        return len(own & wanted_labels) >= 0.5 * max(len(own), min(len(wanted_labels), _SAMPLE))

    wanted_labels = {name.casefold() for name in named}
    return next(filter(holds, ranked[:100]), ranked[0] if ranked else None)


def is_nobody(labels: np.ndarray, egos: np.ndarray, options: ReadOptions, known: Set[str]) -> np.ndarray:
    words = {*MISSING, "0", "-", *(label(code) for code in options.codes("edges"))}
    return pd.Index(labels, dtype=object).isin(words - {*egos} - known | {""})


def are_named(
    egos: np.ndarray, rows: np.ndarray, alters: np.ndarray, known: Set[str], least: int = 3
) -> bool:
    """Whether cells are mostly those who answered, as scores on a scale and the cells of a matrix are not."""
    people = len(set(egos))
    if len(set(alters)) < max(least, min(len(alters), people) / 4) or (known and not {*egos} <= known):
        return False
    repeats = pd.DataFrame({"row": rows, "alter": alters}).duplicated().mean()
    return repeats < 0.1 and pd.Index(alters, dtype=object).isin({*egos, *known}).mean() >= 0.6


def undecided(record: Record, other: str) -> InputError:
    return InputError(
        f"{record.where}: a row may be a person and two whom they name, or {other}. "
        "Set layout='nominations' or layout='edges'."
    )


def survey_ties(
    table: Table,
    options: ReadOptions,
    known: Set[str],
    ego: int,
    used: list[int],
    rows: np.ndarray,
    alters: np.ndarray,
    weights: np.ndarray | None = None,
) -> Ties:
    """The ties from the person of each of ``rows`` to its label in ``alters``.

    Columns that are not ``used`` are attributes, unless a node table is given.
    """
    names = table.names
    record = table.record
    others = [k for k in range(len(names)) if k not in (ego, *used) and headers.meaning(names[k])]
    timed = wave_column([names[k] for k in others], options)
    columns = {names[k]: table.cells[1:, k] for k in others if names[k] not in (options.block_column, timed)}
    if of_wave := wave_rows(
        _people(table, ego, options.block_column, timed), columns, options, record, "people"
    ):
        name, kept = of_wave
        table = replace(table, content=table.cells[np.r_[True, kept]], lines=table.lines[np.r_[True, kept]])
        others = [k for k in others if names[k] != name]
        chosen = kept[rows]
        rows = (np.cumsum(kept) - 1)[rows[chosen]]
        alters = alters[chosen]
        weights = None if weights is None else weights[chosen]

    egos, blocks, waves = (_labels(table, name) for name in (ego, options.block_column, timed))
    assert egos is not None
    n_people = len(set(_people(table, ego, options.block_column, None)))
    is_qualified = blocks is not None and not known and n_people > len(set(egos))
    if is_qualified and blocks is not None:
        egos = np.where(egos == "", "", in_block(blocks, egos))
        alters = in_block(blocks[rows], alters)
    n_answers = len(set(_people(table, ego, options.block_column, timed)))
    ties = named_ties(
        record, egos, rows, alters, table.lines[1:], n_answers, None if options.two_mode else known
    )
    record.note("layout", f"answered by {n_people:,}", "layout")

    completion = _completion_columns(table, others, used, options)
    others = [k for k in others if k not in completion]
    finished = _finished(table, completion, rows if weights is None else rows[weights > 0])
    ties = replace(
        ties,
        weights=weights,
        integers=table.index is not None and all_integers(table.cells[1:, ego]) and not is_qualified,
        columns=tuple(names[k] for k in (*used, *completion)),
        blocks=None if blocks is None else blocks[rows],
    )
    ties.unfinished = _unfinished(egos, finished, waves)
    if waves is not None:
        ties.waves = waves[rows]
        ties.wave_order = order_of_events(str(timed), waves, pd.factorize(egos)[0])

    if known or n_answers < len(egos) or (waves is None and not others):
        if others:
            record.note("left out", listing((repr(names[k]) for k in others), 40))
    elif waves is None:
        ties.attributes = _attributes(table, others).reindex(range(len(ties.ids)))
    elif not options.two_mode:
        ties.tables = (_by_person_and_wave(_attributes(table, others), ties, egos, waves, str(timed)),)
    return ties


def _labels(table: Table, column: int | str | None) -> np.ndarray | None:
    """The labels in a column that is given by its position or its name, if the table has it."""
    if not isinstance(column, int):
        if column not in table.names:
            return None
        column = table.names.index(str(column))
    return id_labels(table.cells[1:, column], table.where)


def _people(table: Table, ego: int, blocks: str | None, waves: str | None) -> np.ndarray:
    """(rows,) a number that rows share if they have the same id, block and wave."""
    keys = id_labels(table.cells[1:, ego], table.where)
    for name in (blocks, waves):
        if (labels := _labels(table, name)) is not None:
            keys = in_block(labels, keys)
    return pd.factorize(keys)[0]


def _finished(table: Table, completion: list[int], naming: np.ndarray) -> np.ndarray:
    """Whether each row counts: by the first column of ``completion``, or as it is ``naming`` someone."""
    if not completion:
        return np.ones(len(table.cells) - 1, bool)
    finished = has_finished(table.names[completion[0]], table.cells[1:, completion[0]])
    finished[naming] = True
    return finished


def _unfinished(egos: np.ndarray, finished: np.ndarray, waves: np.ndarray | None) -> dict[str, list[str]]:
    """By wave, those who have no finished row in it. Without waves, the key is empty."""
    if waves is None:
        return {"": list(egos[~finished])}
    everyone = pd.Index(pd.unique(egos))
    return {
        wave: list(everyone.difference(egos[finished & (waves == wave)], sort=False))
        for wave in pd.unique(waves)
    }


def _completion_columns(table: Table, others: list[int], used: list[int], options: ReadOptions) -> list[int]:
    """Those of ``others`` that say who finished. First is the one after the ties, as in REDCap's forms."""
    names = table.names
    candidates = [k for k in others if is_completion(names[k], table.cells[1:, k])]
    if completion_column(options, pd.Index([names[k] for k in candidates])):
        return []
    return sorted(candidates, key=lambda k: k < max(used, default=0))


def _attributes(table: Table, columns: list[int]) -> pd.DataFrame:
    """These columns of the table, with any categories in their order."""
    attributes = pd.DataFrame(
        table.cells[1:, columns], columns=[table.names[k] for k in columns], dtype=object
    )
    for place, k in enumerate(columns):
        if (levels := table.coded.get(k)) is not None:
            cells = attributes.iloc[:, place].astype("category")
            order = sorted(cells.cat.categories, key=lambda each: [*levels, label(each)].index(label(each)))
            attributes.isetitem(place, cells.cat.reorder_categories(order))
    return attributes


def _by_person_and_wave(
    attributes: pd.DataFrame, ties: Ties, egos: np.ndarray, waves: np.ndarray, wave_name: str
) -> Table:
    """A node table with a row for everyone in every wave, which is empty where the survey has none."""
    given = attributes.drop(columns=wave_name).rename(columns={"id": "id.1"}).set_axis([egos, waves])
    ids = list(map(int, ties.ids)) if ties.integers else ties.ids
    full = given.reindex(pd.MultiIndex.from_product([ties.ids, pd.unique(waves)]))
    full.index = pd.MultiIndex.from_product([ids, pd.unique(waves)], names=["id", wave_name])
    return frame_table(full, Record(ties.where))


def named_ties(
    record: Record,
    egos: np.ndarray,
    rows: np.ndarray,
    alters: np.ndarray,
    lines: np.ndarray,
    people: int,
    known: Set[str] | None,
) -> Ties:
    """``people`` is how many differ, and ``known`` are the node table's labels; None with two modes."""
    where = record.where
    for row in np.flatnonzero(egos == "")[:1]:
        raise InputError(
            f"{where}, line {lines[row]}: who answered is not said. Fill in the id, or delete the row."
        )
    if len(egos) and FOOTER.fullmatch(egos[-1]) and egos[-1] not in {*alters, *(known or ())}:
        raise InputError(
            f"{where}, line {lines[-1]}: nobody names '{egos[-1]}', which looks like a footer. Delete that "
            "row, or move it up if it is a person."
        )
    codes, ids = id_codes(np.concatenate([egos, alters]), where)
    if people < len(egos):
        record.warn(
            "repeated_respondents",
            f"{where}: {count(len(egos) - people, 'row')} repeat a person, whose nominations are pooled.",
        )
    silent = [name for name in ids[len(set(egos)) :] if known is not None and (not known or name in known)]
    if silent:
        record.warn(
            "named_without_row",
            f"{where}: {listing(map(repr, silent))} were named and have no row, so they count as "
            "naming nobody. If they did not answer, list them in `nonrespondents`; if they are codes, in "
            "`missing_values`.",
        )
    return Ties(
        record, ids, np.stack([codes[rows], codes[len(egos) :]], 1), lines=lines[rows], nominated=True
    )
