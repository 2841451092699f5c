"""Who the nodes are: those of the node tables, or else those that the ties name."""

import unicodedata
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from torchdyad.data import headers
from torchdyad.data.graph import SECOND
from torchdyad.data.labels import id_codes, level_order
from torchdyad.io.cleaning.pairs import locate
from torchdyad.io.nodes import Nodes, in_block, read_nodes, typed
from torchdyad.io.tables import Table, frame_table
from torchdyad.io.ties import Ties
from torchdyad.messages import InputError, count, listing, unknown
from torchdyad.options import ReadOptions
from torchdyad.support import limits


def members(ties: Ties, tables: list[Table], options: ReadOptions) -> tuple[Nodes, Ties, np.ndarray]:
    """The nodes of a one-mode network, the rows that count, and their (m, 2) pairs as positions."""
    if options.block_column:
        tables = [_coded(table, options.block_column) for table in tables]
    read = [read_nodes(table, options, ties) for table in tables]
    read = _named_apart(read)
    if read and ties.blocks is not None and _are_waves(read, ties, str(options.block_column)):
        read = [_in_every_block(_joined(read), ties.blocks, str(options.block_column))]
    if ties.blocks is not None and (read[0].qualified if read else _repeats(ties)):
        ties = with_blocks_in_ids(ties)
    if not read:
        _warn_of_spellings(ties)
    if not read or ties.attributes is not None:
        read.append(_own_nodes(ties, options))
    people = _joined(read)
    if options.drop_outsiders and not tables:
        raise InputError("`drop_outsiders` needs a node table, which says who is in the study.")
    if options.drop_outsiders or (ties.nominated and tables):
        ties = _within_roster(ties, people, options.drop_outsiders)
    pairs = locate(ties, people.attributes.index, people.where)[ties.pairs]
    _assign_blocks(people, ties, pairs, options)
    return people, ties, pairs


def with_blocks_in_ids(ties: Ties) -> Ties:
    """With ids such as "7:12", for ties whose ids start again in each block."""
    assert ties.blocks is not None
    codes, ids = id_codes(in_block(ties.blocks[:, None], ties.ids[ties.pairs]).ravel(), ties.where)
    return replace(ties, ids=ids, pairs=codes.reshape(-1, 2), integers=False, attributes=None)


def _warn_of_spellings(ties: Ties) -> None:
    """Without a node table, nothing else tells that CLEO is a slip for Cleo."""
    spellings = defaultdict(list)
    for name in ties.ids:
        if not (name.isascii() and name.isdigit()):
            spellings[unicodedata.normalize("NFKC", name).casefold().strip(" .,;")].append(name)
    if alike := [" and ".join(map(repr, names)) for names in spellings.values() if len(names) > 1]:
        ties.record.warn(
            "ids_alike",
            f"{ties.where}: these ids differ only in case, width or a last stop, and count as different "
            f"nodes: {listing(alike)}. If they are one, spell them alike.",
        )


def _named_apart(sources: list[Nodes]) -> list[Nodes]:
    """Where several tables have no header, their columns are named after their files."""
    bare = [each for each in sources if list(each.attributes)[:1] == ["attribute1"]]
    for each in bare * (len(bare) > 1):
        stem = Path(each.where).name.partition(".")[0]
        size = each.attributes.shape[1]
        each.attributes.columns = [stem + str(k + 1) * (size > 1) for k in range(size)]
    return sources


def _are_waves(tables: list[Nodes], ties: Ties, name: str) -> bool:
    """Whether the ties' blocks are of the same people, of whom the node tables have one row each."""
    timed = (
        headers.meaning(name) in headers.WAVES
        or name == "column 4"
        or name.casefold().endswith(("wave", "year"))
    )
    return timed and not any(name in each.attributes for each in tables) and _repeats(ties)


def _in_every_block(nodes: Nodes, blocks: np.ndarray, name: str) -> Nodes:
    frame = nodes.attributes
    levels = level_order(set(blocks))
    limits.check_nodes(len(frame) * len(levels), nodes.where)
    nodes.record.note("blocks", f"each node stands in every '{name}'", "blocks")
    copies = [
        frame.set_axis(pd.Index(in_block(level, frame.index.to_numpy()), object, name="id")).assign(
            **{name: level}
        )
        for level in levels
    ]
    return Nodes(nodes.record, pd.concat(copies), False, True)


def _within_roster(ties: Ties, people: Nodes, asked: bool) -> Ties:
    """Without the ties of those whom the node table lacks: if ``asked``, or if they are a few nominations."""
    outside = ~pd.Index(ties.ids, dtype=object).isin(people.attributes.index)
    lost = outside[ties.pairs].any(1)
    are_few_nominations = lost.sum() <= 0.4 * len(lost) and not outside[ties.pairs[:, 0]].any()
    if ties.bare or not lost.any() or not (asked or are_few_nominations):
        return ties
    kind = "nomination" if ties.nominated else "row"
    what = f"{count(int(lost.sum()), kind)} of people outside the node table"
    ties.record.note("left out", what)
    ties.record.warn(
        "unknown_ids",
        f"{ties.where}: left out {what}: {listing(map(repr, ties.ids[outside]), 8)}. If one is misspelt, "
        "correct it.",
    )
    ties = ties.among(~lost)
    attributes = None if ties.attributes is None else ties.attributes[~outside]
    return replace(
        ties, ids=ties.ids[~outside], pairs=(np.cumsum(~outside) - 1)[ties.pairs], attributes=attributes
    )


def two_mode_members(
    ties: Ties, tables: list[Table], options: ReadOptions
) -> tuple[Nodes, np.ndarray, np.ndarray]:
    """The nodes of both modes, the pairs as positions, and which nodes are of the second mode."""
    if len(tables) > 2:
        raise InputError("A two-mode network takes one node table, or one for each mode.")
    if options.drop_outsiders:
        raise InputError("`drop_outsiders` is for one mode. Remove those rows from the ties.")
    sides = _sides(ties)
    if len(tables) == 1:
        by_mode: list[Nodes | None] = _shared_out(tables[0], sides, options)
    else:
        by_mode = [read_nodes(table, options, side) for table, side in zip(tables, sides, strict=False)] or [
            None
        ] * 2
    modes = []
    ends = []
    for nodes, side in zip(by_mode, sides, strict=True):
        sources = [nodes] if nodes else []
        modes.append(
            _joined(
                sources + ([_own_nodes(side, options)] if not nodes or side.attributes is not None else [])
            )
        )
        ends.append(locate(side, modes[-1].attributes.index, modes[-1].where)[side.pairs[:, 0]])
    first, other = (mode.attributes for mode in modes)
    if other.index.isin(first.index).any():
        other = other.set_axis(pd.Index(SECOND + other.index.to_numpy(), dtype=object, name="id"))
        ties.record.note("modes", f"ids repeat across them, so '{SECOND}' stands before those of the second")
    frame = pd.concat([first, other])
    frame.index = pd.Index(frame.index, dtype=object, name="id")
    people = Nodes(modes[0].record, frame, False)
    pairs = np.stack([ends[0], len(first) + ends[1]], 1)
    _assign_blocks(people, ties, pairs, options)
    return people, pairs, np.arange(len(people.attributes)) >= len(first)


def _sides(ties: Ties) -> list[Ties]:
    """Each mode on its own. Both ends of a pair are its node of that mode."""
    second = ties.second
    pairs = ties.pairs
    if second is not None:
        for i, j in pairs[second[pairs[:, 0]] == second[pairs[:, 1]]][:1]:
            raise InputError(
                f"{ties.where}: '{ties.ids[i]}' and '{ties.ids[j]}' are tied, and of one mode. Remove such "
                "ties, or set two_mode=False."
            )
        pairs = np.where(second[pairs[:, :1]], pairs[:, ::-1], pairs)
    elif ties.attributes is not None:
        # A graph's nodes have no two meanings, so its ties must show the modes.
        second = np.isin(np.arange(len(ties.ids)), pairs[:, 1])
        if second[pairs[:, 0]].any():
            raise InputError(
                f"{ties.where} does not say which mode a node is of. Give it the attribute 'bipartite', 0 or "
                "1."
            )
    sides = []
    for k, ends in enumerate(pairs.T):
        inside = np.isin(np.arange(len(ties.ids)), ends) if second is None else second == k
        own = (np.cumsum(inside) - 1)[ends]
        attributes = None if ties.attributes is None else ties.attributes[inside].dropna(axis=1, how="all")
        sides.append(
            replace(
                ties, ids=ties.ids[inside], pairs=np.stack([own, own], 1), attributes=attributes, second=None
            )
        )
    return sides


def _shared_out(table: Table, sides: list[Ties], options: ReadOptions) -> list[Nodes | None]:
    """One table is of the first mode, of the second, or of both."""
    if sides[0].bare:
        k = int(len(table.cells) - len(sides[0].ids) not in (0, 1))
        return [read_nodes(table, options, side) if side is sides[k] else None for side in sides]
    both = np.concatenate([side.ids for side in sides])
    nodes = read_nodes(table, options, replace(sides[0], ids=pd.unique(both)))
    frame = nodes.attributes
    covers = [pd.Index(side.ids).isin(frame.index).mean() for side in sides]
    if min(covers) < 0.5 or len(pd.unique(both)) < len(both):
        k = int(covers[1] > covers[0])
        nodes.record.note("mode", ("sources", "targets")[k])
        return [nodes if side is sides[k] else None for side in sides]
    second = frame.index.isin(sides[1].ids)
    alone = ~frame.index.isin(both)
    if alone.any():
        # A node without ties is of the mode whose columns it fills, or whose word it has in a column.
        fits = []
        for rows in (~second & ~alone, second):
            empty = frame[rows].isna().all()
            single = frame.columns[frame[rows].nunique(dropna=False) == 1]
            same = (
                frame.loc[alone, single].astype(str) == frame.loc[rows, single].iloc[0].astype(str)
            ) | empty[single]
            fits.append((same.all(axis=1) & frame.loc[alone, empty].isna().all(axis=1)).to_numpy())
        if (unclear := fits[0] == fits[1]).any():
            raise InputError(
                f"{table.where}: {listing(map(repr, frame.index[alone][unclear]))} have no tie, so their "
                "mode is unclear. Give each mode its own table, or this one a column that names the mode."
            )
        second[alone] = fits[1]
    return [replace(nodes, attributes=frame[rows].dropna(axis=1, how="all")) for rows in (~second, second)]


def _coded(table: Table, name: str) -> Table:
    if name in table.names:
        return replace(table, coded={table.names.index(name): [], **table.coded})
    return table


def _repeats(ties: Ties) -> bool:
    """Whether some id stands in two blocks."""
    assert ties.blocks is not None
    used = pd.DataFrame({"node": ties.pairs.ravel(), "block": np.repeat(ties.blocks, 2)}).drop_duplicates()
    return bool(used["node"].duplicated().any())


def _assign_blocks(people: Nodes, ties: Ties, pairs: np.ndarray, options: ReadOptions) -> None:
    """Give every node its block, from its own column or from its ties."""
    name = options.block_column
    frame = people.attributes
    if name is None:
        return
    if ties.blocks is not None:
        told = np.full(len(frame), None, object)
        told[pairs] = ties.blocks[:, None]
        if name not in frame and (told[pairs] != ties.blocks[:, None]).any():
            raise InputError(
                f"{ties.where}: some ids stand in several blocks. Give {people.where} the column '{name}' "
                "too."
            )
        blocks = pd.Series(told, frame.index, object)
        frame[name] = (
            frame[name].astype(object).where(frame[name].notna(), blocks) if name in frame else blocks
        )
    if name not in frame:
        raise unknown("column", name, frame.columns, "blocks")
    lacking = frame.index[frame[name].isna() | (frame[name] == "")]
    if len(lacking):
        raise InputError(
            f"{people.where}: '{name}' is missing for {listing(lacking)}. Every node needs a block."
        )
    codes, labels = id_codes(frame[name].to_numpy(object), people.where)
    frame[name] = pd.Series(labels[codes], frame.index, object)


def _own_nodes(ties: Ties, options: ReadOptions) -> Nodes:
    """The nodes that the source of ties knows, with any attributes that it holds."""
    if ties.attributes is None:
        ids = ties.ids if ties.matrix or ties.bare else level_order(ties.ids)
        return Nodes(ties.record, pd.DataFrame(index=pd.Index(ids, dtype=object, name="id")), ties.integers)
    table = frame_table(ties.attributes, ties.record)
    columns = {name: k for k, name in enumerate(table.names)}
    return Nodes(ties.record, typed(table, columns, table.cells[1:], ties.ids, options), ties.integers)


def _joined(sources: list[Nodes]) -> Nodes:
    """The nodes of the first source, with the further attributes of the others."""
    first = sources[0]
    frame = sources[0].attributes
    for other in sources[1:]:
        both = [name for name in other.attributes.columns if name in frame.columns]
        if both:
            first.record.warn(
                "column_twice",
                f"Both sources have {listing(map(repr, both))}; the values are those of {first.where}.",
            )
        frame = frame.join(other.attributes.drop(columns=both))
    return replace(first, attributes=frame)
