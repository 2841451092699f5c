"""What the layouts with a row for each person share: who answered, and what else the row says of them."""

from collections.abc import Set
from dataclasses import replace

import numpy as np
import pandas as pd

from torchdyad.data import headers
from torchdyad.data.labels import all_integers, id_codes, id_labels, label
from torchdyad.data.record import Record
from torchdyad.data.values import MISSING
from torchdyad.io.cleaning.waves import wave_column, wave_rows
from torchdyad.io.nodes import FOOTER, in_block
from torchdyad.io.tables import Table
from torchdyad.io.ties import Ties
from torchdyad.messages import InputError, count, listing
from torchdyad.options import ReadOptions

_SAMPLE = 2000


def ego_column(table: Table, options: ReadOptions, rest: list[int], named: Set[str]) -> int | None:
    """Which of the ``rest`` has those who answer: the one that holds the ``named``, or is named like ids."""
    names = table.names
    if wanted := options.source or (options.id if options.id in names else None):
        return table.column(wanted)
    rest = [k for k in rest if names[k] not in (options.blocks, options.waves)]
    ranked = sorted(rest, key=lambda k: (not headers.meaning(names[k]), not headers.names_ids(names[k])))

    def holds(k: int) -> bool:
        own = {label(cell).casefold() for cell in table.cells[1:_SAMPLE, k]}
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
    names, body, record, lines = table.names, table.cells[1:], table.record, table.lines[1:]
    egos, others = (
        id_labels(body[:, ego], table.where),
        [k for k in range(len(names)) if k not in (ego, *used)],
    )
    others = [k for k in others if headers.meaning(names[k])]
    blocks = id_labels(body[:, names.index(options.blocks)], table.where) if options.blocks in names else None
    timed = wave_column([names[k] for k in others], options)
    waves = None if timed is None else id_labels(body[:, names.index(timed)], table.where)
    people = egos if blocks is None else in_block(blocks, egos)
    people = pd.factorize(people if waves is None else in_block(waves, people))[0]
    columns = {names[k]: body[:, k] for k in others if names[k] not in (options.blocks, timed)}
    if waves is None and (found := wave_rows(people, columns, options, record, "people")):
        kept, chosen = found[1], found[1][rows]
        body, egos, lines, people, others = (
            body[kept],
            egos[kept],
            lines[kept],
            people[kept],
            [k for k in others if names[k] != found[0]],
        )
        rows, alters = (np.cumsum(kept) - 1)[rows[chosen]], alters[chosen]
        weights, blocks = (
            None if each is None else each[some] for each, some in ((weights, chosen), (blocks, kept))
        )
    if qualified := blocks is not None and waves is None and not known and len(set(people)) > len(set(egos)):
        egos, alters = np.where(egos == "", "", in_block(blocks, egos)), in_block(blocks[rows], alters)
    ties = named_ties(
        record, egos, rows, alters, lines, len(set(people)), None if options.two_mode else known
    )
    integers = table.index is not None and all_integers(body[:, ego]) and not qualified
    ties = replace(ties, weights=weights, integers=integers, columns=tuple(names[k] for k in used))
    ties.blocks, ties.waves = (None if each is None else each[rows] for each in (blocks, waves))
    if others and not known and len(set(egos)) == len(egos):
        attributes = pd.DataFrame(body[:, others], columns=[names[k] for k in others], dtype=object)
        for place, levels in ((others.index(k), levels) for k, levels in table.coded.items() if k in others):
            column = attributes.iloc[:, place].astype("category")
            order = sorted(column.cat.categories, key=lambda each: [*levels, label(each)].index(label(each)))
            attributes.isetitem(place, column.cat.reorder_categories(order))
        ties.attributes = attributes.reindex(range(len(ties.ids)))
    elif others:
        record.note("left out", listing((repr(names[k]) for k in others), 40))
    return ties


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
