"""Pajek networks and projects, and the partitions and vectors that go with them."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from torchdyad.io.files import File
from torchdyad.io.objects import Listing
from torchdyad.io.ties import choose_relation
from torchdyad.messages import InputError, first_line
from torchdyad.support import limits

_WORD = re.compile(r'"[^"]*"|\S+')
_TIES = ("arcs", "edges", "arcslist", "edgeslist", "matrix")
_IGNORED = ("permutation", "cluster", "hierarchy", "description")
_MISSING = (9999998, 9999999, 999999997, 999999998, 999999999)


@dataclass
class _Network:
    """``ties`` are (i, j, weight, directed) by the number of their relation."""

    name: str
    size: int = -1
    first_mode: int = 0
    labels: dict[int, str] = field(default_factory=dict)
    ties: dict[str, list[tuple[int, int, float, bool]]] = field(default_factory=dict)
    relations: dict[str, str] = field(default_factory=dict)


@dataclass
class _Column:
    name: str
    coded: bool
    size: int = -1
    values: list[float] = field(default_factory=list)

    def series(self, where: str) -> pd.Series:
        if len(self.values) != self.size:
            raise InputError(
                f"{where}: '{self.name}' declares {self.size:,} vertices and has {len(self.values):,} "
                "values. Export it again."
            )
        values = pd.Series(self.values, name=self.name, dtype=float)
        values = values.mask(values.isin(_MISSING))
        return values.astype("category") if self.coded else values


def read_pajek(file: File, relation: str | None) -> Listing:
    networks, columns = _parse(file)
    if not networks:
        raise InputError(f"{file.name} is a partition or a vector. Give it as the nodes, beside its network.")
    choices = [(network, key) for network in networks for key in network.ties or [""]]
    names = [
        network.relations.get(key) or (key if len(network.ties) > 1 else network.name)
        for network, key in choices
    ]
    network, key = choices[choose_relation([name or "unnamed" for name in names], relation, file.record)]
    graph = Listing(file.record, True)
    for k in range(1, network.size + 1):
        graph.add_node(k, {"label": network.labels[k]} if k in network.labels else {})
    for i, j, weight, directed in network.ties.get(key, ()):
        graph.add_edge(i, j, directed, {} if weight == 1 else {"weight": weight})
    if network.first_mode:
        graph.second = np.arange(network.size) >= network.first_mode
    for column in columns:
        if column.size == network.size:
            graph.columns.append(column.series(file.name))
        else:
            file.record.note("left out", f"'{column.name}', which has another number of vertices")
    return graph


def read_pajek_columns(file: File) -> pd.DataFrame:
    """The partitions and vectors of a file that holds no network."""
    networks, columns = _parse(file)
    if networks or not columns:
        raise InputError(f"{file.name} holds a whole graph. Give it as the edges, and a table as the nodes.")
    return pd.concat([column.series(file.name) for column in columns], axis=1)


def _parse(file: File) -> tuple[list[_Network], list[_Column]]:
    text, path = file.text(), Path(file.name)
    limits.check_table(text.count("\n"), 12 * text.count("\n") + text.count(" "), file.name)
    networks: list[_Network] = []
    columns: list[_Column] = []
    owner: _Network | _Column | None = None
    if path.suffix.lower() in (".clu", ".vec") and not re.search(r"(?im)^\s*\*(partition|vector)", text):
        columns.append(owner := _Column(path.stem, path.suffix.lower() == ".clu"))
    section, relation, cell = "", "", 0
    for number, line in enumerate(text.split("\n"), 1):
        words = _WORD.findall(line) if '"' in line else line.split()
        if not words or words[0][0] in "%#":
            continue
        try:
            if words[0][0] == "*":
                name = re.sub(r"(?i)\.(clu|vec|net)\b.*| \[.*\]$| \(\d+\)$", "", " ".join(words[1:])).strip(
                    '"'
                )
                if (keyword := words[0][1:].lower()) == "vertices" and section in _IGNORED:
                    continue
                section, cell = keyword, 0
                if section == "network" or (section == "vertices" and (owner is None or owner.size >= 0)):
                    networks.append(owner := _Network(name if section == "network" else ""))
                elif section in ("partition", "vector"):
                    columns.append(
                        owner := _Column(name or f"{section}{len(columns) + 1}", section == "partition")
                    )
                if section == "vertices" and owner:
                    limits.check_nodes(int(words[1]), file.name)
                    owner.size = max(int(words[1]), 0)
                    if isinstance(owner, _Network) and len(words) > 2 and words[2].isdigit():
                        owner.first_mode = int(words[2]) * (int(words[2]) < owner.size)
                elif section in _TIES and isinstance(owner, _Network):
                    named = re.search(r':\s*(\d+)\s*(?:"([^"]*)"|(\S+))?', line)
                    relation = named[1] if named else ""
                    if named and (named[2] or named[3]):
                        owner.relations[relation] = named[2] or named[3]
                elif section not in ("network", "partition", "vector", *_IGNORED):
                    raise ValueError("Pajek has no such section here")
            elif section in _IGNORED:
                continue
            elif isinstance(owner, _Column):
                owner.values += map(float, words)
            elif owner and section == "vertices":
                if not 1 <= int(words[0]) <= owner.size:
                    raise ValueError("no such vertex")
                owner.labels |= {int(words[0]): word.strip('"') for word in words[1:2]}
            elif owner and section in _TIES:
                key = words.pop(0)[:-1] if words[0][-1] == ":" else relation
                for i, j, weight in _ties(section, words, owner, cell):
                    if not (1 <= i <= owner.size and 1 <= j <= owner.size):
                        raise ValueError("no such vertex")
                    owner.ties.setdefault(key, []).append((i, j, weight, not section.startswith("edges")))
                cell += len(words)
            else:
                raise ValueError("it belongs to no section")
        except InputError:
            raise
        except (ValueError, IndexError, ZeroDivisionError) as error:
            raise InputError(
                f"{file.name}, line {number}: cannot read '{line.strip()[:40]}' ({first_line(error)}). "
                "Correct that line."
            ) from error
    return networks, columns


def _ties(section: str, words: list[str], network: _Network, cell: int) -> Iterator[tuple[int, int, float]]:
    if section == "matrix":
        for k, word in enumerate(words, cell):
            if weight := float(word):
                i, j = divmod(k, network.size - network.first_mode)
                yield i + 1, j + 1 + network.first_mode, weight
    elif section.endswith("list"):
        yield from ((int(words[0]), abs(int(word)), 1.0) for word in words[1:])
    else:
        weighted = len(words) > 2 and not (words[2][0].isalpha() or words[2][0] in '["')
        yield int(words[0]), int(words[1]), float(words[2]) if weighted else 1.0
