"""Who gave no answers, and so has ties that are unknown, and not absent."""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from torchdyad.data import headers
from torchdyad.data.graph import Graph
from torchdyad.data.labels import label
from torchdyad.data.record import Record
from torchdyad.data.sample import has_dyads
from torchdyad.data.values import YES_OR_NO, is_blank
from torchdyad.io.ties import Ties
from torchdyad.messages import InputError, count, listing, serious
from torchdyad.options import ReadOptions

FINISHED = "(finished)"
"""What Qualtrics' own column Finished is called, to tell it from an attribute of that name."""
_REDCAP = {"0": False, "incomplete": False, "1": True, "unverified": True, "2": True, "complete": True}
_NEGATIVE = re.compile(r"absent|missing|nonresp|noresp|refus|incomplete|unfinished")
# A block that should have this many ties, and has none, was not asked.
_EXPECTED_TIES = 5


def is_completion(name: str, cells: np.ndarray) -> bool:
    """Whether this is the column in which Qualtrics or REDCap says who finished."""
    if name == FINISHED:
        return True
    if not re.search(r"(?i)_complete$|^complete\?", name):
        return False
    words = {label(cell).casefold() for cell in cells if not is_blank(cell)}
    return words <= _REDCAP.keys() and bool(words & {"2", "complete"})


def has_finished(name: str, cells: np.ndarray) -> np.ndarray:
    """(n,) from a column of yes and no, or of REDCap's codes. A name such as "absent" reverses them."""
    meanings = {word: value == "1" for word, value in YES_OR_NO.items()} | _REDCAP
    words = ["no" if is_blank(cell) else label(cell).casefold() for cell in cells]
    if strange := sorted(set(words) - meanings.keys()):
        raise InputError(
            f"'{name}' should say who answered, and has {listing(map(repr, strange))}. Write yes or no."
        )
    is_yes = np.array([meanings[word] for word in words], bool)
    return ~is_yes if _NEGATIVE.search(headers.meaning(name)) else is_yes


def completion_column(options: ReadOptions, columns: pd.Index) -> str | None:
    """The column that ``nonrespondents`` names, if it names one in place of ids."""
    given = options.nonrespondents
    if isinstance(given, list) and len(given) == 1 and given[0] in columns:
        return str(given[0])
    return None


def nonrespondents(network: Graph, ties: Ties, options: ReadOptions, wave: str) -> np.ndarray:
    """(k,) the positions of those whom the options or the survey's own rows name, for this ``wave``."""
    given = options.nonrespondents
    if column := completion_column(options, network.nodes.columns):
        named = np.flatnonzero(~has_finished(column, network.nodes[column].to_numpy()))
    else:
        ids = given.get(wave, []) if isinstance(given, Mapping) else given
        named = network.positions(ids, "nonrespondents") if len(ids) else np.empty(0, np.int64)
    unfinished = network.labels.get_indexer(ties.unfinished.get(wave, []))
    if len(unfinished := unfinished[unfinished >= 0]):
        ties.record.warn(
            "unfinished",
            f"{ties.where}: {listing(network.ids[unfinished], 10)} did not finish the survey and name "
            "nobody, so they count as nonrespondents.",
            network.ids[unfinished],
        )
    return np.union1d(named, unfinished).astype(np.int64)


def empty_blocks(waves: list[Graph], present: list[np.ndarray]) -> np.ndarray:
    """(waves, blocks): whether a block has no tie, where its other waves or the other blocks have many."""
    codes = waves[0].block_codes
    ties = np.array([np.bincount(codes, wave.degrees) / 2 for wave in waves])
    sizes = np.array(
        [np.bincount(codes, there & has_dyads(wave)) for wave, there in zip(waves, present, strict=True)]
    )
    pairs = sizes * (sizes - 1) / 2
    is_empty = ties == 0
    own_pairs = (pairs * ~is_empty).sum(0)
    usual = ties.sum() / max(own_pairs.sum(), 1)
    density = np.where(own_pairs > 0, ties.sum(0) / np.maximum(own_pairs, 1), usual)
    return is_empty & (pairs * density >= _EXPECTED_TIES)


def warn_of_silence(network: Graph, record: Record) -> None:
    """Say so if far more people name nobody, and are named, than the others' numbers of ties suggest."""
    if not network.directed:
        return
    sent, received = (np.bincount(ends, minlength=network.n_nodes) for ends in network.ties.T)
    silent = (sent == 0) & (received > 0) & has_dyads(network)
    by_chance = max((sent == 1).sum(), network.n_nodes * np.exp(-sent.mean()))
    if silent.sum() >= max(4, network.n_nodes / 10, 2.5 * by_chance) and (sent * received).any():
        text = (
            f"{int(silent.sum()):,} of {count(network.n_nodes, 'node')} name nobody, though others name "
            f"them: {listing(network.ids[silent])}. They count as having chosen so. If they did not answer, "
            "that understates density and reciprocity: list them in `nonrespondents`."
        )
        record.notices.append(serious("many_name_nobody", text, network.ids[silent]))


def warn_of_empty_blocks(network: Graph, record: Record) -> None:
    """Say so if a block of a network without waves has no tie, and should have many."""
    if network.blocks is None:
        return
    empty = empty_blocks([network], [np.ones(network.n_nodes, bool)])[0]
    if len(names := pd.unique(network.nodes[network.blocks])[empty]):
        text = (
            f"There is no tie at all in '{network.blocks}' {listing(names, 8)}, which counts as a choice. If "
            "nobody was asked there, set drop_isolates=True, or list its people in `nonrespondents`."
        )
        record.notices.append(serious("empty_block", text, names))
