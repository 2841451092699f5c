"""From the pairs that a source lists to ties, unobserved dyads and covariates among known nodes."""

import os
import re
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from torchdyad.data.graph import Graph, Weights, distinct_keys, key_pairs, pair_keys
from torchdyad.data.labels import label, r_name
from torchdyad.data.record import Record
from torchdyad.data.values import is_numeral
from torchdyad.io.ties import UNNAMED, Ties, numbered
from torchdyad.messages import InputError, count, listing
from torchdyad.options import ReadOptions

_ABSENT = -(10**9)


def locate(ties: Ties, ids: pd.Index, table: str) -> np.ndarray:
    """The source's nodes as positions in ``ids``, the labels of the node table named ``table``."""
    own = ties.ids
    if (
        ties.bare
        and not np.array_equal(own, ids)
        and (len(own) == len(ids) or ties.matrix or not pd.Index(own).isin(ids).all())
    ):
        if len(own) != len(ids):
            raise InputError(
                f"{ties.where} has {len(own):,} rows and no labels, but {table} has {len(ids):,} nodes. "
                "Label the matrix."
            )
        numbers = next((rows for start in (0, 1) if set(rows := numbered(len(ids), start)) == set(ids)), None)
        own = ids.to_numpy() if numbers is None else numbers
        if numbers is None or not np.array_equal(numbers, ids):
            how = f"follow the order of {table}" if numbers is None else f"are the ids {own[0]} to {own[-1]}"
            ties.record.warn("matrix_without_labels", f"{ties.where} has no labels, so its rows {how}.")
    elif ties.matrix and not pd.Index(own).isin(ids).all():
        own = _relabelled(ties, ids, table)
    position = ids.get_indexer(own)
    strangers = np.array([k for k in np.flatnonzero(position < 0) if not own[k].startswith(UNNAMED)])
    if len(strangers):
        raise InputError(
            f"{ties.place(strangers[0])}: unknown id {listing(map(repr, own[strangers]))}, not in {table}, "
            f"whose ids begin {listing(map(repr, ids[:3]))}. Add the missing nodes there, or correct the "
            "ids. For ties to people outside the study, set drop_outsiders=True."
        )
    return position


def _relabelled(ties: Ties, ids: pd.Index, table: str) -> np.ndarray:
    """A matrix's labels as the ids that they stand for, if they all do in one way."""
    own = ties.ids
    prefix = re.sub(r"\d+$", "", os.path.commonprefix(list(ties.ids)))
    bare = [name.removeprefix(prefix) for name in own]
    mangled = {r_name(name): name for name in ids}
    ways = {
        f"the ids behind '{prefix}'": [name if name in ids else name.lstrip("0") for name in bare],
        "the ids as R rewrites them": [mangled.get(name, name) for name in own] * (len(mangled) == len(ids)),
        "the positions of the rows": list(ids)
        * (bare == list(numbered(len(ids), 1)) and not ids.isin([*own, *bare]).any()),
    }
    for way, names in ways.items():
        if len(set(names)) == len(own) and pd.Index(names).isin(ids).all():
            ties.record.warn(
                "labels_matched",
                f"{ties.where}: its labels are taken for {way} in {table}, so '{own[-1]}' is '{names[-1]}'.",
            )
            return np.array(names, object)
    return own


def with_absentees_as_structural(ties: Ties, options: ReadOptions) -> tuple[Ties, ReadOptions]:
    """Whole rows and columns of 10 are RSiena's absent people, whatever the other values are.

    Beside 0 and 1 alone, ``_siena_codes`` finds them.
    """
    if ties.weights is None or len(ties.ids) < 5 or options.weight is True:
        return ties, options
    if 10 in [*map(float, options.structural), *_missing_codes(options)]:
        return ties, options
    is_ten = (ties.weights == 10) & (ties.pairs[:, 0] != ties.pairs[:, 1])
    tens = np.bincount(ties.pairs[is_ten].ravel(), minlength=len(ties.ids))
    absent = tens == 2 * (len(ties.ids) - 1)
    is_guessed = options.threshold is None and not options.weight
    if (
        not absent.any()
        or absent.all()
        or (is_guessed and _siena_codes(ties, ties.weights, _missing_codes(options)))
    ):
        return ties, options
    ties.record.warn(
        "siena_codes",
        f"{ties.where}: the rows and columns of {listing(ties.ids[absent])} are all 10, which is RSiena's "
        "code for ties that cannot exist, and are read so. To say that yourself, set structural={10: 0}.",
    )
    if not np.isin(ties.weights, (7, 8)).any():
        return ties, replace(options, structural={**options.structural, 10: 0})
    # On a scale to ten, the other tens are ratings.
    weights = np.where(absent[ties.pairs].any(1), _ABSENT, ties.weights)
    return replace(ties, weights=weights), replace(options, structural={**options.structural, _ABSENT: 0})


def clean_ties(
    ties: Ties, pairs: np.ndarray, n: int, options: ReadOptions
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The distinct (m, 2) ties without loops; and the (k, 2) pairs that are unknown, and structural."""
    where = ties.where
    record = ties.record
    loops = pairs[:, 0] == pairs[:, 1]
    present = np.ones(len(pairs), dtype=bool)
    unknown = np.zeros(len(pairs), dtype=bool)
    fixed = np.zeros(len(pairs), dtype=bool)
    if ties.weights is None and (options.threshold is not None or options.structural):
        option = "structural" if options.structural else "threshold"
        raise InputError(f"{where} has no weights for `{option}` to apply to. Set `weight`, or leave it out.")
    if ties.weights is not None:
        fixed = np.isin(ties.weights, [float(code) for code in options.structural])
        present = np.isin(ties.weights, [float(code) for code, value in options.structural.items() if value])
        if options.structural:
            record.note(
                "structural",
                f"{count(int(present.sum()), 'tie')} must exist, and {int((fixed & ~present).sum()):,} "
                "cannot",
                "structural",
            )
        rest = ties.among(~fixed) if fixed.any() else ties
        assert rest.weights is not None
        present[~fixed], unknown[~fixed] = _by_weight(rest, rest.weights, options)
    kept = pairs[present & ~loops]
    distinct = key_pairs(distinct_keys(kept[:, 0] * n + kept[:, 1]), n)
    dropped = {"self-loop": int((present & loops).sum()), "repeated tie": len(kept) - len(distinct)}
    if what := " and ".join(count(number, noun) for noun, number in dropped.items() if number):
        record.note("left out", what.replace("self-", "").replace("repeated tie", "repeat"))
        code = "repeated_ties" if dropped["repeated tie"] else "self_loops"
        if dropped["self-loop"] and ties.weights is not None:
            hint = " For flows within a place, set loops=True."
        else:
            hint = ""
        record.warn(code, f"{where}: dropped {what}.{hint}")
    return distinct, pairs[unknown & ~loops], pairs[fixed & ~loops]


def weights_of(ties: Ties, pairs: np.ndarray, options: ReadOptions) -> Weights:
    """The same rows for a model of counts."""
    values = np.ones(len(pairs)) if ties.weights is None else ties.weights.astype(float)
    fault = ""
    values[np.isin(values, _missing_codes(options))] = np.nan
    values[np.isin(values, [*map(float, options.structural)])] = 0
    proper = pairs[:, 0] != pairs[:, 1]
    for row in np.flatnonzero(proper & ((values < 0) | np.isinf(values)))[:1]:
        place = ", ".join(map(repr, ties.ids[ties.pairs[row]]))
        fault = (
            f"{ties.where}{'' if ties.lines is None else f', line {ties.lines[row]}'}: the pair ({place}) "
            f"has {values[row]:g}, and a count is finite and not negative. Correct it, or list it in "
            "`missing_values`."
        )
    values[values < (options.threshold or 0)] = 0
    kept = proper & (values != 0)
    zeros = 0 if ties.matrix else int(proper.sum() - kept.sum())
    undirected = False in (options.directed, ties.directed)
    return Weights(pairs[kept], values[kept], pairs[:0], undirected, zeros, ties.where, fault, [])


def _missing_codes(options: ReadOptions) -> list[float]:
    return [float(code) for code in options.codes("edges") if is_numeral(code) and "," not in str(code)]


def structural_ties(network: Graph, pairs: np.ndarray) -> sparse.csr_array | None:
    """As in ``Graph``: these (k, 2) pairs stay as they are, where they are observed dyads."""
    n = network.n_nodes
    pairs = pairs[network.are_dyads(pairs) & ~np.isin(pair_keys(pairs, n), pair_keys(network.unobserved, n))]
    if not len(pairs):
        return None
    i, j = key_pairs(
        distinct_keys(np.concatenate([pairs, pairs[:, ::-1]][: 2 - network.directed]) @ (n, 1)), n
    ).T
    return sparse.csr_array((2.0 * network.adjacency()[i, j] - 1, (i, j)), shape=(n, n))


def _by_weight(ties: Ties, weights: np.ndarray, options: ReadOptions) -> tuple[np.ndarray, np.ndarray]:
    """Which rows are ties, and which are unknown."""
    where = ties.where
    record = ties.record
    threshold = options.threshold
    if ties.matrix and threshold is not None and threshold <= 0:
        raise InputError(f"{where}: a zero in a matrix is never a tie, so `threshold` must be above zero.")
    codes = _missing_codes(options)
    if threshold is None and not options.weight and (guessed := _siena_codes(ties, weights, codes)):
        exact = (
            " To fix only their own direction, set structural={10: 0, 11: 1}."
            if {10, 11} & {*guessed}
            else ""
        )
        record.warn(
            "siena_codes",
            f"{where}: besides 0 and 1 it has {listing(map(label, guessed))}, as RSiena codes missing and "
            "structural values. Those dyads count as unobserved. If they are weights, set "
            f"weight=True.{exact}",
        )
        codes += guessed
    unknown = np.isnan(weights) | np.isin(weights, codes)
    if unknown.any():
        record.note("missing", count(int(unknown.sum()), "cell"), "missing_values")
    present = ~unknown & (weights > 0 if threshold is None else (weights >= threshold) & (weights != 0))
    values = distinct_keys(weights[~unknown])
    if (values != 1).any() or threshold is not None:
        rule = "above zero" if threshold is None else f"of at least {threshold:g}"
        record.note("weight", f"values {rule} are ties", "threshold")
        if absent := int((~present & ~unknown).sum()):
            record.note("no tie", count(absent, "cell" if ties.matrix else "row"))
        seen = listing(map(label, values), None) if len(values) <= 8 else f"{values[0]:g} to {values[-1]:g}"
        column = f" in {ties.weight!r}" if ties.weight else ""
        every_row = "weight=False counts every row, " if ties.weight and threshold is None else ""
        record.warn(
            "weights_cut",
            f"{where} has weights{column}, with the values {seen}. The "
            f"model has ties without strength: {int(present.sum()):,} weights {rule} count as ties, and "
            f"{int((~present & ~unknown).sum()):,} others do not. `threshold` sets the least weight, "
            f"{every_row}and "
            "`missing_values` names codes for missing. To model the weights themselves, set "
            "family='poisson'.",
        )
    return present, unknown


def _siena_codes(ties: Ties, weights: np.ndarray, codes: list[float]) -> list[float]:
    """In a matrix or a list without a header: codes that fill a row, or are few beside the ones."""
    known = ~np.isnan(weights) & ~np.isin(weights, [0, *codes])
    values = set(distinct_keys(weights[known]).tolist())
    if not (ties.matrix or ties.weight == "column 3") or not {1} < values <= {1, 6, 9, 10, 11, 99}:
        return []
    whole = np.bincount(ties.pairs[known & (weights > 1), 0]).max() >= len(ties.ids) - 1
    if (whole or (weights[known] == 1).mean() > 0.5) and len(ties.ids) > 4:
        return sorted(values - {1})
    return []


def decide_direction(
    network: Graph, asked: bool | None, declared: bool | None, sizes_differ: bool, record: Record
) -> tuple[np.ndarray, bool]:
    """The ties, once each if undirected; and whether they are directed.

    Args:
        sizes_differ: Whether some pair has another weight one way than the other.
    """
    ties = network.ties
    n = network.n_nodes
    dyads = distinct_keys(pair_keys(ties, n))
    mirrored = len(ties) - len(dyads)
    if asked is False or declared is False:
        record.note(
            "direction", f"undirected, as {'asked' if asked is False else 'the source says'}", "directed"
        )
        if asked:
            record.warn(
                "declared_undirected",
                "The source says that its ties have no direction, so the network is undirected.",
            )
        if 0 < mirrored < len(dyads) and declared is not False:
            record.warn(
                "directions_merged",
                f"Read as undirected: {count(len(dyads) - mirrored, 'pair')} tied in one direction count as "
                f"tied, like the {mirrored:,} tied in both.",
            )
    elif len(ties) and mirrored == len(dyads):
        record.note("direction", "undirected, as every tie is mirrored")
        if not sizes_differ:
            record.warn("all_mirrored", "Every tie is mirrored, so the network is fitted as undirected.")
        elif len(dyads) < network.n_dyads:
            record.warn(
                "all_mirrored",
                "Every tie is mirrored, so a model of ties without strength is undirected. A model of counts "
                "keeps their direction.",
            )
    else:
        senders, receivers = (np.bincount(ends, minlength=n) > 0 for ends in ties.T)
        if not (senders & receivers).any() and len(ties) >= 20 and min(senders.sum(), receivers.sum()) >= 3:
            record.warn(
                "perhaps_two_modes",
                "No node both sends and receives. If those are two kinds of node, set two_mode=True.",
            )
        record.note("direction", f"directed, with {count(mirrored, 'mutual pair')}", "directed")
        return ties, True
    return key_pairs(dyads, n), False


def covariate(ties: Ties, pairs: np.ndarray, network: Graph, directed: bool) -> sparse.csr_array:
    """A covariate of pairs as an n × n matrix. Pairs that the source lacks, or leaves blank, are zero."""
    ids = network.labels
    n = len(ids)
    values = np.ones(len(pairs)) if ties.weights is None else ties.weights
    apart = network.are_dyads(pairs)
    pairs, values = (pairs, values) if apart.all() else (pairs[apart], values[apart])

    def refuse(pair: np.ndarray, fault: str) -> InputError:
        return InputError(f"{ties.where}: the pair ({ids[pair[0]]}, {ids[pair[1]]}) {fault}")

    for row in np.flatnonzero(np.isinf(values))[:1]:
        raise refuse(
            pairs[row], "has an infinite value. Correct it, or leave it blank to leave the pair out."
        )
    gaps = pairs[np.isnan(values)]
    if len(gaps):
        pairs = pairs[~np.isnan(values)]
        values = values[~np.isnan(values)]
    covered = ids.isin(ties.ids) | ties.bare
    if not covered.all():
        covered[pairs] = True
    lacking = ids[~covered]
    # A list of a few pairs, such as siblings, says nothing of most nodes. One of distances should.
    if len(lacking) and (ties.matrix or len(pairs) >= 0.8 * network.subset(covered).n_dyads > 4):
        ties.record.warn(
            "covariate_lacks_nodes",
            f"{ties.where} lacks {count(len(lacking), 'node')}, whose values count as 0: "
            f"{listing(lacking, 10)}. Unless that is meant, add them there, or list them in "
            "`nonrespondents`.",
        )
    symmetric = ties.directed is False or not directed
    if symmetric and (network.two_mode or not ties.matrix):
        pairs = np.concatenate([pairs, pairs[:, ::-1]])
        values = np.tile(values, 2)
    matrix = sparse.csr_array((values, tuple(pairs.T)), shape=(n, n))
    if matrix.nnz < len(values):
        _, first, which = np.unique(pairs[:, 0] * n + pairs[:, 1], return_index=True, return_inverse=True)
        for row in np.flatnonzero(values != values[first][which])[:1]:
            raise refuse(pairs[row], "has two different values. Keep one.")
        matrix = sparse.csr_array((values[first], tuple(pairs[first].T)), shape=(n, n))
    matrix.eliminate_zeros()
    if symmetric:
        uneven = np.transpose((abs(matrix - matrix.T) > 1e-9 * abs(values).max(initial=0)).nonzero())
        for pair in uneven[~np.isin(pair_keys(uneven.astype(np.int64), n), pair_keys(gaps, n))][:1]:
            raise refuse(
                pair, "differs from its mirror image. An undirected network needs a symmetric covariate."
            )
    elif not ties.matrix and 0 < matrix.nnz <= n * (n - 1) / 2 and not matrix.multiply(matrix.T).nnz:
        ties.record.warn(
            "one_way_covariate",
            f"{ties.where} lists no pair in both directions, and holds only for those listed. "
            "List both for a distance.",
        )
    return matrix
