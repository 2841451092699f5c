"""The options of ``read_network``."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, Literal

from torchdyad.messages import InputError
from torchdyad.options.base import Options, as_list
from torchdyad.options.combinations import reading_conflicts, refuse


@dataclass(kw_only=True)
class ReadOptions(Options):
    """Reading the network.

    Args:
        directed: Whether ties have a direction. By default they do, unless the file says otherwise.
        source: The edge list's column of senders: its name, or "column 2" where there is no header.
        target: The edge list's column of receivers.
        id: The node table's column of ids.
        weight: The edge list's column of weights; false to count every row as a tie.
        threshold: The least weight that makes a tie. By default any weight above zero does.
        header: Whether the files' first rows name the columns. By default this is detected.
        layout: An edge list, an adjacency matrix, or a row of nominations for each person. By default
            detected.
        relation: Which relation to read, where the source has several.
        missing_values: Codes for "missing": a list, or lists by column, with `edges` for the ties.
        dayfirst: Whether 01/02/2024 is the first of February, where the dates do not tell.
        encoding: The code page of files that are not Unicode, such as cp1250. By default detected.
        decimal: The decimal mark, for numbers such as 1,234 that can be read in two ways.
        drop_isolates: Leave out nodes that have no tie.
        unobserved: A list of pairs whose ties are unknown. They are left out of the likelihood.
        nonrespondents: Those who gave no answers, whose dyads are all left out: their ids, ids by wave, or a
            column that says who answered.
        drop_outsiders: Leave out the ties to and from ids that the node table lacks, and count them.
        dyadic: Covariates of pairs, which each give a term: columns of the table of ties; or by name, each a
            matrix, an edge list, or an edge list and its column. With `waves`, also one for each wave.
        blocks: A column, such as the school, within whose values alone pairs are dyads; true for a
            list of networks, or an R file with several.
        two_mode: Whether sources and targets are two kinds of node. By default only if the file says so.
        structural: Codes for ties that cannot exist (0) or must (1), as RSiena's {10: 0, 11: 1}.
        waves: The column of waves, in the ties and perhaps the nodes; true for a list or a folder of files,
            or an R file with several networks.
        loops: Keep the flows from a place to itself. Each place is then an origin and a destination.
    """

    directed: bool | None = None
    source: str | None = None
    target: str | None = None
    id: str | None = None
    weight: bool | str | None = None
    threshold: float | None = None
    header: bool | None = None
    layout: Literal["auto", "edges", "matrix", "nominations"] = "auto"
    relation: str | None = None
    missing_values: list[float | str] | dict[str, list[float | str]] | None = None
    dayfirst: bool | None = None
    encoding: str | None = None
    decimal: Literal["auto", ".", ","] = "auto"
    drop_isolates: bool = False
    unobserved: Any = None
    nonrespondents: list[str | int] | dict[Any, list[str | int]] = field(default_factory=list)
    dyadic: dict[str, Any] | list[str] = field(default_factory=dict)
    blocks: bool | str | None = None
    two_mode: bool | None = None
    structural: dict[Any, int] = field(default_factory=dict)
    waves: bool | str = False
    drop_outsiders: bool = False
    loops: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        self._number("threshold", -math.inf)
        if not isinstance(self.dyadic, Mapping):
            names = (
                [self.dyadic] if isinstance(self.dyadic, str) else [] if self.dyadic is None else self.dyadic
            )
            if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
                raise InputError("dyadic must map names to values, or list columns of the table of ties.")
            self.dyadic = dict.fromkeys(names)
        if not isinstance(self.nonrespondents, Mapping):
            self.nonrespondents = as_list(self.nonrespondents)
        elif self.waves:
            self.nonrespondents = {str(wave): as_list(ids) for wave, ids in self.nonrespondents.items()}
        else:
            raise InputError("`nonrespondents` are given by wave, so set `waves` too, or list the ids alone.")
        if self.blocks is False:
            self.blocks = None
        refuse(reading_conflicts(self))
        for code, value in self.structural.items():
            if value not in (0, 1) or not re.fullmatch(r"-?[1-9]\d*(\.0)?", str(code)):
                raise InputError(
                    f"structural maps whole numbers but 0 to 0 or 1, as in {{10: 0, 11: 1}}; not {code!r} "
                    f"to {value!r}."
                )
        for name in ("source", "target", "id", "relation", "weight", "blocks", "waves"):
            if not isinstance(getattr(self, name), bool | None):
                setattr(self, name, str(getattr(self, name)))

    @property
    def block_column(self) -> str | None:
        """``blocks``, if that names a column."""
        return self.blocks if isinstance(self.blocks, str) else None

    @property
    def covariates(self) -> dict[str, Any]:
        """``dyadic``, with None for a column of the table of ties."""
        if isinstance(self.dyadic, Mapping):
            return dict(self.dyadic)
        return dict.fromkeys(self.dyadic)

    def codes(self, *columns: str) -> list[Any]:
        """The codes for "missing" in a column that goes by these names."""
        given: Any = self.missing_values
        lists = [given.get(name) for name in columns] if isinstance(given, Mapping) else [given]
        return [
            code
            for each in lists
            if each is not None
            for code in ([each] if isinstance(each, str | Real) else each)
        ]
