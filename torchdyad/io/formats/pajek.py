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
    """All networks of a file, and all its partitions and vectors."""
    text = file.text()
    path = Path(file.name)
    limits.check_table(text.count("\n"), 12 * text.count("\n") + text.count(" "), file.name)
    parser = _Parser(file.name)
    if path.suffix.lower() in (".clu", ".vec") and not re.search(r"(?im)^\s*\*(partition|vector)", text):
        parser.begin(_Column(path.stem, path.suffix.lower() == ".clu"))
    for number, line in enumerate(text.split("\n"), 1):
        words = _WORD.findall(line) if '"' in line else line.split()
        if not words or words[0][0] in "%#":
            continue
        try:
            if words[0][0] == "*":
                parser.read_heading(words, line)
            else:
                parser.read_values(words)
        except InputError:
            raise
        except (ValueError, IndexError, ZeroDivisionError) as error:
            raise InputError(
                f"{file.name}, line {number}: cannot read '{line.strip()[:40]}' ({first_line(error)}). "
                "Correct that line."
            ) from error
    return parser.networks, parser.columns


@dataclass
class _Parser:
    """Where the reading of a file stands. Its methods raise ``ValueError`` for a line that makes no sense.

    Attributes:
        owner: What the present ``section`` belongs to.
        cell: How many cells of a matrix have been read.
    """

    where: str
    networks: list[_Network] = field(default_factory=list)
    columns: list[_Column] = field(default_factory=list)
    owner: _Network | _Column | None = None
    section: str = ""
    relation: str = ""
    cell: int = 0

    def begin(self, owner: _Network | _Column) -> None:
        self.owner = owner
        if isinstance(owner, _Network):
            self.networks.append(owner)
        else:
            self.columns.append(owner)

    def read_heading(self, words: list[str], line: str) -> None:
        """A line that begins with a star."""
        section = words[0][1:].lower()
        if section == "vertices" and self.section in _IGNORED:
            return
        self.section = section
        self.cell = 0
        name = re.sub(r"(?i)\.(clu|vec|net)\b.*| \[.*\]$| \(\d+\)$", "", " ".join(words[1:])).strip('"')
        if section == "network":
            self.begin(_Network(name))
        elif section in ("partition", "vector"):
            self.begin(_Column(name or f"{section}{len(self.columns) + 1}", section == "partition"))
        elif section == "vertices":
            self._read_size(words)
        elif section in _TIES and isinstance(self.owner, _Network):
            named = re.search(r':\s*(\d+)\s*(?:"([^"]*)"|(\S+))?', line)
            self.relation = named[1] if named else ""
            if named and (named[2] or named[3]):
                self.owner.relations[self.relation] = named[2] or named[3]
        elif section not in _IGNORED:
            raise ValueError("Pajek has no such section here")

    def _read_size(self, words: list[str]) -> None:
        if self.owner is None or self.owner.size >= 0:
            self.begin(_Network(""))
        owner = self.owner
        assert owner is not None
        limits.check_nodes(int(words[1]), self.where)
        owner.size = max(int(words[1]), 0)
        has_modes = len(words) > 2 and words[2].isdigit() and int(words[2]) < owner.size
        if isinstance(owner, _Network) and has_modes:
            owner.first_mode = int(words[2])

    def read_values(self, words: list[str]) -> None:
        """Any other line."""
        owner = self.owner
        if self.section in _IGNORED:
            return
        if isinstance(owner, _Column):
            owner.values += map(float, words)
        elif owner and self.section == "vertices":
            if not 1 <= int(words[0]) <= owner.size:
                raise ValueError("no such vertex")
            if len(words) > 1:
                owner.labels[int(words[0])] = words[1].strip('"')
        elif owner and self.section in _TIES:
            self._read_ties(words, owner)
        else:
            raise ValueError("it belongs to no section")

    def _read_ties(self, words: list[str], network: _Network) -> None:
        relation = self.relation
        if words[0].endswith(":"):
            relation = words[0][:-1]
            words = words[1:]
        directed = not self.section.startswith("edges")
        for i, j, weight in _ties(self.section, words, network, self.cell):
            if not (1 <= i <= network.size and 1 <= j <= network.size):
                raise ValueError("no such vertex")
            network.ties.setdefault(relation, []).append((i, j, weight, directed))
        self.cell += len(words)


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
