"""What the further columns of a list of ties mean: a weight, a relation, or nothing to the model."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from torchdyad.data import headers
from torchdyad.data.graph import distinct_keys, pair_keys
from torchdyad.data.labels import id_labels, label
from torchdyad.data.values import YES_OR_NO, blanked, is_blank, is_numeral, ticks
from torchdyad.io.cleaning.waves import POOLED, order_of_events, wave_column, wave_rows
from torchdyad.io.ties import Ties, choose_relation
from torchdyad.messages import InputError, count, listing, unknown
from torchdyad.options import ReadOptions

_HOSTILE = re.compile(r"(?i)neg|dis(like|trust|esteem)|enem|foe|hate|conflict|bull|^-1?$")
_MOST_RELATIONS = 50
_Columns = Mapping[str, np.ndarray]


@dataclass(kw_only=True)
class PairValues(ReadOptions):
    """How to read a list that gives values to pairs, where a column of yes and no is such a value.

    ``name`` is that of the covariate, which is the column to take if there is such.
    """

    name: str = ""


def weighed(
    ties: Ties,
    columns: Mapping[str, np.ndarray],
    options: ReadOptions,
    guess: bool = False,
    semicolons: bool = False,
) -> tuple[Ties, np.ndarray | slice]:
    """The ties of the relation to read, with their weights; and which rows those are.

    Args:
        columns: (m,) cells by name.
        guess: Whether a column of numbers can be the weight without being named like one.
    """
    columns = {str(name): cells for name, cells in columns.items()}
    ties, columns = _with_blocks_and_waves(ties, columns, options)
    wanted = None if ties.record.has("relation") else options.relation
    rows: np.ndarray | slice = slice(None)
    if wanted and (name := _find(wanted, columns) or _find(wanted.rpartition(":")[0], columns)):
        ties.record.note("relation", f"the column '{name}'", "relation")
        if not isinstance(options, PairValues):
            options = replace(options, weight=name)
    elif relation := _relation(ties, columns, wanted, options):
        ties, columns, rows = _narrowed(ties, columns, rows, *relation)
    if columns and (
        wave := wave_rows(ties.pairs @ (len(ties.ids), 1), columns, options, ties.record, "pairs")
    ):
        ties, columns, rows = _narrowed(ties, columns, rows, *wave)

    covariates = _covariate_columns(columns, options)
    values = {name: _numbers(name, columns[name], options, semicolons) for name in covariates}
    ties = replace(ties, covariates={name: each for name, each in values.items() if each is not None})
    columns = {name: cells for name, cells in columns.items() if name not in covariates}

    weight = _weight(ties, columns, options, guess)
    ties.record.note("weight", f"'{weight}'" if weight else "none: every row is a tie", "weight")
    ignored = [weight] if guess else [weight, "id", "label", "networkx_key", "key"]
    if unused := {name: cells for name, cells in columns.items() if name not in ignored}:
        _note_unused(ties, unused, weight, options)
        ties = replace(ties, unused=tuple(unused))
    if weight is None:
        return ties, rows
    weights = _numbers(weight, columns[weight], options, semicolons)
    if weights is None:
        raise _not_numbers(ties, weight, blanked(columns[weight], options.codes(weight, "edges")))
    return replace(ties, weights=weights, weight=weight), rows


def _with_blocks_and_waves(ties: Ties, columns: _Columns, options: ReadOptions) -> tuple[Ties, _Columns]:
    """The ties with the block and the wave that columns give them, and the other columns."""
    columns = dict(columns)
    if options.block_column and (name := _find(options.block_column, columns)):
        ties = replace(ties, blocks=id_labels(columns.pop(name), ties.where))
        ties.record.note("blocks", f"'{name}'", "blocks")
    if name := wave_column(columns, options):
        waves = id_labels(columns.pop(name), ties.where)
        ties = replace(ties, waves=waves, wave_order=order_of_events(name, waves))
        ties.record.note("waves", f"'{name}'", "waves")
    return ties, columns


def _narrowed(
    ties: Ties, columns: _Columns, rows: np.ndarray | slice, by: str, kept: np.ndarray
) -> tuple[Ties, _Columns, np.ndarray]:
    """The ties, the other columns and the ``rows`` that are ``kept`` by their cell in the column ``by``."""
    others = {name: cells[kept] for name, cells in columns.items() if name != by}
    return ties.among(kept), others, np.flatnonzero(kept) if isinstance(rows, slice) else rows[kept]


def _covariate_columns(columns: _Columns, options: ReadOptions) -> list[str]:
    """Those that ``dyadic`` names: as a covariate, or as the source of one."""
    named = list(options.covariates)
    for source in options.covariates.values():
        if isinstance(source, str):
            named.append(source)
        elif is_file_and_column(source):
            named.append(source[1])
    meant = {_find(name, columns) for name in named}
    return [name for name in columns if name in meant and name != options.weight]


def _numbers(name: str, cells: np.ndarray, options: ReadOptions, semicolons: bool) -> np.ndarray | None:
    cells = blanked(cells, options.codes(name, "edges"))
    if cells.dtype != float:
        return ticks(cells, options.decimal, semicolons)
    # This is the user's own column, and not a copy.
    values = cells.view()
    values.flags.writeable = False
    return values


def _note_unused(ties: Ties, unused: _Columns, weight: str | None, options: ReadOptions) -> None:
    """Record the columns that are not read, and say how to read the likeliest."""
    ties.record.note("left out", listing(map(repr, unused), 40))
    if options.weight is False or (isinstance(options, PairValues) and weight):
        return
    if flags := [name for name, cells in unused.items() if _is_flag(cells)]:
        hint = f"If only rows with a true '{flags[0]}' are ties, set weight={flags[0]!r}."
    elif kinds := [name for name in unused if headers.meaning(name) in headers.RELATIONS]:
        hint = f"To read the ties of one '{kinds[0]}' alone, set `relation`."
    elif not weight and (amounts := _named_like_amounts(list(unused))):
        hint = f"For the sizes of the ties, set weight={amounts[0]!r}; for a covariate, `dyadic`."
    else:
        hint = "To read a column as weights, set `weight`; as a covariate, `dyadic`."
    ties.record.warn("unused_columns", f"{ties.where}: did not use {listing(map(repr, unused))}. {hint}")


def _not_numbers(ties: Ties, weight: str, cells: np.ndarray) -> InputError:
    row = next((k for k, cell in enumerate(cells) if not (is_blank(cell) or is_numeral(cell))), None)
    if row is None:
        return InputError(f"{ties.where}: the decimal mark in '{weight}' is unclear. Set `decimal`.")
    place = ties.where if ties.lines is None else f"{ties.where}, line {ties.lines[row]}"
    return InputError(
        f"{place}: the weight '{cells[row]}' is not a number. Correct it in '{weight}', list it in "
        "`missing_values`, or set weight=False."
    )


def is_file_and_column(source: object) -> bool:
    """Whether a covariate is given as a table and the name of its column."""
    return isinstance(source, list | tuple) and len(source) == 2 and isinstance(source[1], str)


def _find(name: str, columns: Mapping[str, np.ndarray]) -> str | None:
    if name in columns:
        return name
    return next((each for each in columns if each.casefold() == name.casefold()), None)


def _levels(cells: np.ndarray) -> tuple[np.ndarray, list[str]]:
    try:
        codes, distinct = pd.factorize(cells, use_na_sentinel=False)
    except TypeError:
        return np.zeros(len(cells), int), [""]
    return codes, [label(cell) for cell in distinct[: _MOST_RELATIONS + 1]]


def _relation(
    ties: Ties, columns: _Columns, wanted: str | None, options: ReadOptions
) -> tuple[str, np.ndarray] | None:
    """The column that tells relations apart, and the rows of the one to read."""
    named = [
        name for name in columns if headers.meaning(name) in headers.RELATIONS and name != options.weight
    ]
    if wanted:
        column = _column_with(wanted, named, ties, columns)
    elif options.weight is False:
        column = None
    else:
        column = next((name for name in named if _has_layers(ties, name, columns[name])), None)
    if column is None:
        return None
    codes, levels = _levels(columns[column])
    pooled = f" They stand in the column '{column}'; weight=False pools them."
    rows = codes == choose_relation(levels, wanted, ties.record, pooled)
    ties.record.note("left out", f"{count(int((~rows).sum()), 'row')} with another '{column}'")
    return column, rows


def _column_with(relation: str, named: list[str], ties: Ties, columns: _Columns) -> str | None:
    """The column that has this relation among its cells. Those that are ``named`` like one come first."""
    spellings = {relation.casefold(), relation.rpartition(":")[0].casefold()} - {""}
    # RSiena's arcs have a value and then a wave.
    others = [] if list(columns) == ["column 3", "column 4"] else list(columns)
    choices: list[str] = []
    for name in dict.fromkeys([*named, *others]):
        levels = _levels(columns[name])[1]
        if len(levels) > _MOST_RELATIONS:
            continue
        if spellings & {level.casefold() for level in levels}:
            return name
        choices += levels if name in named else [name]
    has_waves = any(headers.meaning(name) in headers.WAVES for name in columns)
    if choices and relation != POOLED and not has_waves:
        raise unknown("relation", relation, choices, ties.where)
    return None


def _has_layers(ties: Ties, name: str, cells: np.ndarray) -> bool:
    """Whether a column's kinds of tie must stay apart. Sibling and cousin may be pooled; enmity may not."""
    codes, levels = _levels(cells)
    if not 2 <= len(levels) <= _MOST_RELATIONS:
        return False
    if all(map(is_numeral, levels)) and headers.meaning(name) == "sign":
        return False
    keys = ties.pairs[:, 0] * len(ties.ids) + ties.pairs[:, 1]
    pairs_repeat = len(distinct_keys(keys * len(levels) + codes)) > len(distinct_keys(keys))
    return pairs_repeat or any(map(_HOSTILE.search, levels))


def _weight(ties: Ties, columns: _Columns, options: ReadOptions, guess: bool) -> str | None:
    """The column of weights, if there is one. Without ``guess``, it must be named, or named like one."""
    if isinstance(options.weight, str):
        if name := _find(options.weight, columns):
            return name
        raise unknown("column" if guess else "edge attribute", options.weight, columns, ties.where)
    if options.weight is False:
        return None
    if isinstance(options, PairValues) and (name := _find(options.name, columns)):
        return name
    for name in columns:
        if headers.meaning(name) in headers.WEIGHTS:
            return name
    return _likely_weight(ties, columns, options) if guess else None


def _likely_weight(ties: Ties, columns: _Columns, options: ReadOptions) -> str | None:
    """The column of numbers that can only be the weight. Refuses to choose among several."""
    numeric = [name for name, cells in columns.items() if _may_be_weight(name, cells)]
    if numeric and re.fullmatch(r"(column )?\d+", numeric[0]):
        return numeric[0]
    if isinstance(options, PairValues) and options.name and len(numeric) > 1:
        raise InputError(
            f"{ties.where}: which of {listing(map(repr, numeric), 20)} is the covariate '{options.name}'? "
            f"Name it as the column is named, or set dyadic={ {options.name: [ties.where, numeric[0]]}!r}."
        )
    is_asked = bool(options.weight) or options.threshold is not None
    flags = [name for name in numeric if _is_flag(columns[name])]
    if (flags or len(numeric) > 1) and _lists_all_pairs(ties):
        return _column_of_ties(ties, {name: columns[name] for name in numeric}, flags, is_asked)
    if len(numeric) == 1 and (is_asked or isinstance(options, PairValues)):
        return numeric[0]
    if len(numeric) == 1 and not flags:
        # Among ties alone, a column describes them. It may take none away unless it is named like a weight.
        (name,) = numeric
        values = _numbers(name, columns[name], options, False)
        is_harmless = values is not None and bool((values > 0).all())
        if is_harmless or headers.AMOUNTS.search(headers.meaning(name)) or _lists_all_pairs(ties):
            return name
        return None
    if is_asked:
        raise InputError(f"{ties.where}: no column is plainly the weight. Set `weight` to its name.")
    return None


def _may_be_weight(name: str, cells: np.ndarray) -> bool:
    if headers.meaning(name) in headers.NOT_WEIGHTS:
        return False
    top = cells[:50]
    are_numbers = any(map(is_numeral, top)) and all(is_numeral(cell) or is_blank(cell) for cell in top)
    return are_numbers or _is_flag(cells)


def _column_of_ties(ties: Ties, numeric: _Columns, flags: list[str], is_asked: bool) -> str:
    """In a list of all pairs, the column that tells which are ties. Refuses if that is not plain."""
    if len(numeric) == 1:
        return next(iter(numeric))
    # A column with many zeros is a flow, and a flag beside it only describes the pair.
    likely = [
        name for name, cells in numeric.items() if name in flags or np.mean(ticks(cells[:5000]) == 0) > 0.2
    ]
    no_covariates = [name for name in likely if not headers.COVARIATES.search(headers.meaning(name))]
    if len(flags) == 1 and no_covariates == flags and not is_asked:
        return flags[0]
    choices = list(dict.fromkeys([*_named_like_amounts(list(numeric)), *(no_covariates or likely), *numeric]))
    raise InputError(
        f"{ties.where} has a row for every pair, so a column must tell which are ties: "
        f"{listing(map(repr, choices), 20)}. Choose one, as in weight={choices[0]!r}."
    )


def _named_like_amounts(names: list[str]) -> list[str]:
    meanings = {name: headers.meaning(name) for name in names}
    return [
        name
        for name in names
        if headers.AMOUNTS.search(meanings[name]) and not headers.COVARIATES.search(meanings[name])
    ]


def _is_flag(cells: np.ndarray) -> bool:
    levels = {level.casefold() for level in _levels(cells)[1] if not is_blank(level)}
    return {YES_OR_NO.get(level) for level in levels} == {"0", "1"}


def _lists_all_pairs(ties: Ties) -> bool:
    """Whether there is a row for nearly every pair: within each group, or between senders and receivers."""
    from scipy.sparse import csgraph

    n = len(ties.ids)
    pairs = ties.pairs[ties.pairs[:, 0] != ties.pairs[:, 1]]
    links = sparse.coo_array((np.ones(len(pairs)), tuple(pairs.T.astype(np.int32))), shape=(n, n))
    group = csgraph.connected_components(links, directed=False)[1]
    senders, receivers = (np.bincount(ends, minlength=n) > 0 for ends in pairs.T)
    out, into, both = (np.bincount(group, marks) for marks in (senders, receivers, senders & receivers))
    return len(distinct_keys(pair_keys(pairs, n))) >= 0.9 * (out @ into - both @ (both + 1) / 2)
