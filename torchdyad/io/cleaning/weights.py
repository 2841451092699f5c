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
    record, columns = ties.record, {str(name): cells for name, cells in columns.items()}
    if options.block_column and (name := _find(options.block_column, columns)):
        ties = replace(ties, blocks=id_labels(columns.pop(name), ties.where))
        record.note("blocks", f"'{name}'", "blocks")
    if name := wave_column(columns, options):
        waves = id_labels(columns.pop(name), ties.where)
        ties = replace(ties, waves=waves, wave_order=order_of_events(name, waves))
        record.note("waves", f"'{name}'", "waves")
    wanted = None if record.has("relation") else options.relation
    rows: np.ndarray | slice = slice(None)

    def narrow(found: tuple[str, np.ndarray] | None) -> None:
        nonlocal rows, ties, columns
        if found:
            rows = np.flatnonzero(found[1]) if isinstance(rows, slice) else rows[found[1]]
            ties = ties.among(found[1])
            columns = {name: cells[found[1]] for name, cells in columns.items() if name != found[0]}

    if wanted and (name := _find(wanted, columns) or _find(wanted.rpartition(":")[0], columns)):
        record.note("relation", f"the column '{name}'", "relation")
        options = options if isinstance(options, PairValues) else replace(options, weight=name)
    else:
        narrow(_relation(ties, columns, wanted, options))
    if columns:
        narrow(wave_rows(ties.pairs @ (len(ties.ids), 1), columns, options, record, "pairs"))
    own = [
        name if source is None else source
        for name, source in options.covariates.items()
        if isinstance(source, str | None)
    ]
    own += [source[1] for source in options.covariates.values() if is_file_and_column(source)] + list(
        options.covariates
    )
    covariates = {_find(name, columns) for name in own} - {options.weight}

    def values_of(name: str) -> np.ndarray | None:
        return ticks(blanked(columns[name], options.codes(name, "edges")), options.decimal, semicolons)

    values = {name: values_of(name) for name in columns if name in covariates}
    ties = replace(ties, covariates={name: each for name, each in values.items() if each is not None})
    columns = {name: cells for name, cells in columns.items() if name not in covariates}

    weight = _weight(ties, columns, options, guess)
    record.note("weight", f"'{weight}'" if weight else "none: every row is a tie", "weight")
    unused = [
        name
        for name in columns
        if name != weight and (guess or name not in ("id", "label", "networkx_key", "key"))
    ]
    if unused:
        record.note("left out", listing(map(repr, unused), 40))
        ties = replace(ties, unused=tuple(unused))
    if unused and options.weight is not False and not (isinstance(options, PairValues) and weight):
        flags = [name for name in unused if _is_flag(columns[name])]
        hint = f" If only rows with a true '{flags[0]}' are ties, set weight={flags[0]!r}." if flags else ""
        kinds = [name for name in unused if headers.meaning(name) in headers.RELATIONS]
        hint = hint or (f" To read the ties of one '{kinds[0]}' alone, set `relation`." if kinds else "")
        if not (hint or weight) and (amounts := _named_like_amounts(unused)):
            hint = f" For the sizes of the ties, set weight={amounts[0]!r}; for a covariate, `dyadic`."
        record.warn(
            "unused_columns",
            f"{ties.where}: did not use {listing(map(repr, unused))}."
            + (hint or " To read a column as weights, set `weight`; as a covariate, `dyadic`."),
        )
    if weight is None:
        return ties, rows
    if (weights := values_of(weight)) is None:
        cells = blanked(columns[weight], options.codes(weight, "edges"))
        row = next((k for k, cell in enumerate(cells) if not (is_blank(cell) or is_numeral(cell))), None)
        if row is None:
            raise InputError(f"{ties.where}: the decimal mark in '{weight}' is unclear. Set `decimal`.")
        raise InputError(
            f"{ties.where}{'' if ties.lines is None else f', line {ties.lines[row]}'}: the weight "
            f"'{cells[row]}' is not a number. Correct it in '{weight}', list it in `missing_values`, or set "
            "weight=False."
        )
    return replace(ties, weights=weights, weight=weight), rows


def is_file_and_column(source: object) -> bool:
    """Whether a covariate is given as a table and the name of its column."""
    return isinstance(source, list | tuple) and len(source) == 2 and isinstance(source[1], str)


def _find(name: str, columns: Mapping[str, np.ndarray]) -> str | None:
    return (
        name
        if name in columns
        else next((each for each in columns if each.casefold() == name.casefold()), None)
    )


def _levels(cells: np.ndarray) -> tuple[np.ndarray, list[str]]:
    try:
        codes, distinct = pd.factorize(cells, use_na_sentinel=False)
    except TypeError:
        return np.zeros(len(cells), int), [""]
    return codes, [label(cell) for cell in distinct[: _MOST_RELATIONS + 1]]


def _relation(
    ties: Ties, columns: Mapping[str, np.ndarray], wanted: str | None, options: ReadOptions
) -> tuple[str, np.ndarray] | None:
    """The column that tells relations apart, and the rows of the one to read."""
    named = [
        name for name in columns if headers.meaning(name) in headers.RELATIONS and name != options.weight
    ]
    choices: list[str] = []
    # RSiena's arcs have a value and then a wave.
    others = [] if list(columns) == ["column 3", "column 4"] else columns
    for name in dict.fromkeys([*named, *others]) if wanted else named * (options.weight is not False):
        codes, levels = _levels(columns[name])
        if len(levels) > _MOST_RELATIONS:
            continue
        if wanted:
            choices += levels if name in named else [name]
            if not {wanted.casefold(), wanted.rpartition(":")[0].casefold()} & {
                *map(str.casefold, levels)
            } - {""}:
                continue
        elif len(levels) < 2 or (all(map(is_numeral, levels)) and headers.meaning(name) == "sign"):
            continue
        else:
            # Kinds of one tie, such as sibling and cousin, may be pooled. Layers and enmity may not.
            keys = ties.pairs[:, 0] * len(ties.ids) + ties.pairs[:, 1]
            layered = len(distinct_keys(keys * len(levels) + codes)) > len(distinct_keys(keys))
            if not layered and not any(map(_HOSTILE.search, levels)):
                continue
        pooled = f" They stand in the column '{name}'; weight=False pools them."
        rows = codes == choose_relation(levels, wanted, ties.record, pooled)
        ties.record.note("left out", f"{count(int((~rows).sum()), 'row')} with another '{name}'")
        return name, rows
    if (
        wanted
        and choices
        and wanted != POOLED
        and not any(headers.meaning(name) in headers.WAVES for name in columns)
    ):
        raise unknown("relation", wanted, choices, ties.where)
    return None


def _weight(ties: Ties, columns: Mapping[str, np.ndarray], options: ReadOptions, guess: bool) -> str | None:
    if isinstance(options.weight, str):
        if name := _find(options.weight, columns):
            return name
        raise unknown("column" if guess else "edge attribute", options.weight, columns, ties.where)
    if options.weight is False:
        return None
    if isinstance(options, PairValues) and (name := _find(options.name, columns)):
        return name
    named = [name for name in columns if headers.meaning(name) in headers.WEIGHTS]
    numeric = [
        name
        for name, cells in columns.items()
        if headers.meaning(name) not in headers.NOT_WEIGHTS
        and (
            (
                any(map(is_numeral, cells[:50]))
                and all(is_numeral(cell) or is_blank(cell) for cell in cells[:50])
            )
            or _is_flag(cells)
        )
    ] * guess
    if named or (numeric and re.fullmatch(r"(column )?\d+", numeric[0])):
        return (named or numeric)[0]
    if isinstance(options, PairValues) and options.name and len(numeric) > 1:
        raise InputError(
            f"{ties.where}: which of {listing(map(repr, numeric), 20)} is the covariate '{options.name}'? "
            f"Name it as the column is named, or set dyadic={ {options.name: [ties.where, numeric[0]]}!r}."
        )
    asked = options.weight or options.threshold is not None
    flags = [name for name in numeric if _is_flag(columns[name])]
    if numeric and (flags or len(numeric) > 1) and _lists_all_pairs(ties):
        # A column with many zeros is a flow, and a flag beside it only describes the pair.
        likely = [
            name for name in numeric if name in flags or np.mean(ticks(columns[name][:5000]) == 0) > 0.2
        ]
        likely = [name for name in likely if not headers.COVARIATES.search(headers.meaning(name))] or likely
        if len(numeric) == 1 or (
            len(likely) == 1
            and likely == flags
            and not asked
            and not headers.COVARIATES.search(headers.meaning(flags[0]))
        ):
            return (likely or numeric)[0]
        choices = list(dict.fromkeys([*_named_like_amounts(numeric), *likely, *numeric]))
        raise InputError(
            f"{ties.where} has a row for every pair, so a column must tell which are ties: "
            f"{listing(map(repr, choices), 20)}. Choose one, as in weight={choices[0]!r}."
        )
    if len(numeric) == 1 and (asked or isinstance(options, PairValues)):
        return numeric[0]
    # Among ties alone, a column describes them. It may take none away unless it is named like a weight.
    if len(numeric) == 1 and not flags:
        values = ticks(blanked(columns[numeric[0]], options.codes(numeric[0], "edges")), options.decimal)
        harmless = values is not None and bool((values > 0).all())
        return (
            numeric[0]
            if harmless or headers.AMOUNTS.search(headers.meaning(numeric[0])) or _lists_all_pairs(ties)
            else None
        )
    if asked and guess:
        raise InputError(f"{ties.where}: no column is plainly the weight. Set `weight` to its name.")
    return None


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

    n, pairs = len(ties.ids), ties.pairs[ties.pairs[:, 0] != ties.pairs[:, 1]]
    links = sparse.coo_array((np.ones(len(pairs)), tuple(pairs.T.astype(np.int32))), shape=(n, n))
    group = csgraph.connected_components(links, directed=False)[1]
    senders, receivers = (np.bincount(ends, minlength=n) > 0 for ends in pairs.T)
    out, into, both = (np.bincount(group, marks) for marks in (senders, receivers, senders & receivers))
    return len(distinct_keys(pair_keys(pairs, n))) >= 0.9 * (out @ into - both @ (both + 1) / 2)
