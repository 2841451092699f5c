"""A request for terms, and how it chooses among levels."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torchdyad.data.panel import SIGNS
from torchdyad.messages import InputError, listing, unknown


@dataclass(frozen=True)
class Levels:
    """A choice among levels, as ergm's ``levels`` makes it.

    Attributes:
        items: Names; positions from 1, negative to leave out; or True and False for each, repeated.
        extreme: LARGEST or SMALLEST, with the sign in ``items``.
    """

    items: tuple[Any, ...] = (True,)
    extreme: str = ""

    def extremes(self, sizes: Sequence[int]) -> list[int]:
        """The positions of the largest or smallest levels. ergm takes the first of these."""
        largest = self.extreme == "LARGEST"
        return np.flatnonzero(np.equal(sizes, max(sizes) if largest else min(sizes))).tolist()[
            :: -1 if largest else 1
        ]

    def among(self, names: Sequence[str], where: str, sizes: Sequence[int] = ()) -> list[int]:
        """The positions chosen."""
        items = self.items
        every = range(len(names))
        if self.extreme and sizes:
            items = (items[0] * (1 + self.extremes(sizes)[0]),)
        if items and all(isinstance(item, bool) for item in items):
            return [k for k in every if items[k % len(items)]]
        if all(isinstance(item, str) for item in items):
            # R spells its truth values in capitals.
            items = tuple(
                item.capitalize() if item in ("TRUE", "FALSE") and item not in names else item
                for item in items
            )
            for item in items:
                if item not in names:
                    raise unknown("level", item, names, where)
            return [list(names).index(item) for item in dict.fromkeys(items)]
        whole = all(isinstance(item, int) and abs(item) <= len(names) for item in items)
        if self.extreme and not sizes or not whole or min(items) < 0 < max(items):
            raise InputError(
                f"{where}: {listing(items)} cannot choose among the {len(names)} levels {listing(names, 8)}. "
                "Numbers are positions, all positive or all negative; for values, write I(c(7, 8))."
            )
        if min(items) < 0:
            return [k for k in every if -1 - k not in items]
        return [k - 1 for k in dict.fromkeys(items) if k]


@dataclass(frozen=True)
class Made:
    """A built-in similarity with arguments."""

    name: str
    arguments: tuple[tuple[str, Any], ...] = ()


@dataclass(frozen=True, eq=False)
class Counted:
    """A built-in term that depends on other ties.

    Attributes:
        kind, settings: Its class and the arguments of that.
        word: ergm's name for it.
        sizes: The decay, degree or power of each term.
        fixed: Whether that is not estimated.
        each: Whether every level of its column has its own terms.
        key, written: The name of ergm's argument for the column, and its other arguments as text.
    """

    kind: str
    word: str
    settings: dict[str, Any]
    sizes: list[float]
    fixed: bool = True
    each: bool = False
    key: str = "attr"
    written: Sequence[str] = ()


@dataclass(frozen=True, eq=False)
class TermSpec:
    """One term, or one for each level.

    Attributes:
        role: That of the terms; also ``size``, btergm's ``lagged``, ``gap`` for each absolute difference,
            ``time`` for the function ``how`` of the wave's number, ``certain`` for a part in which nothing
            ever changes, and ``fixed`` for the nodes' own effects in the role ``how``.
        subject: The column, group or covariate.
        how: The similarity, node effect or dependence; None for the default.
        other: For mixing, the receiver's column if it is another; for a covariate, a second name to try.
        categories: Whether the column is taken as categories. None lets its kind decide.
        levels, cells: Which levels, and which pairs of them. None takes the usual ones.
        factors: Those of a product.
        offset: Whether the coefficients are fixed, or which of them are.
        place: Where it was asked for, for messages.
        centred: Whether a column that lies far from zero may be measured from its mean.
        part: As in ``Term``.
    """

    role: str
    subject: str = ""
    how: Any = None
    other: str | None = None
    categories: bool | None = None
    levels: Levels | None = None
    cells: Levels | None = None
    factors: tuple["TermSpec", ...] = ()
    offset: bool | Levels = False
    place: str = ""
    centred: bool = True
    part: str = ""

    def simple(self) -> Iterator["TermSpec"]:
        """Itself, or the factors of a product."""
        if self.factors:
            for factor in self.factors:
                yield from factor.simple()
        else:
            yield self

    def subjects(self) -> list[tuple[str, int | None]]:
        """The columns or groups that it reads, each with its end of the tie if it reads only one."""
        if self.role in ("dyadic", "lagged") or not self.subject:
            return []
        if self.role == "dependence":
            mode = None if self.how.settings["within"] else self.how.settings["mode"]
            return [(self.subject, mode), *([(self.other, int(not mode))] if self.other else [])]
        if self.role == "mixing":
            return [(self.subject, 0), (self.other or self.subject, 1)]
        return [(self.subject, {"sender": 0, "receiver": 1}.get(self.role))]


_ROLES = (
    "homophily",
    "affinity",
    "dyadic",
    "sender",
    "receiver",
    "activity",
    "block",
    "difference",
    "mixing",
)


def split(text: str, mark: str) -> list[str]:
    """The parts between those marks that stand outside brackets."""
    parts = [""]
    depth = 0
    for character in text:
        depth += (character in "([") - (character in ")]")
        if character == mark and depth <= 0:
            parts.append("")
        else:
            parts[-1] += character
    return [part.strip() for part in parts]


def from_name(name: str, roles: Mapping[str, Any], columns: Sequence[str], place: str) -> TermSpec:
    """The spec for a term by its name, such as ``sender(sex=f):homophily(age)``.

    ``roles`` are the options of the roles, which may name a column's similarity or node effect.
    """
    if (part := name.partition(":")[0]) in SIGNS:
        return replace(from_name(name.partition(":")[2], roles, columns, place), part=part)
    if len(parts := split(name, ":")) > 1:
        return TermSpec(
            "product", factors=tuple(from_name(part, roles, columns, place) for part in parts), place=place
        )
    if name in ("edges", "reciprocity", "asymmetric", "size"):
        return TermSpec(name, place=place)
    call = re.fullmatch(r"(\w+)\((.+)\)", name)
    if not call or call[1] not in _ROLES:
        choices = ["reciprocity", *(f"{role}({call[2] if call else name})" for role in _ROLES)]
        raise unknown("term", name, choices, place)
    role = call[1]
    (subject, *level) = [call[2]] if call[2] in columns else split(call[2], "=")
    given = roles.get(role)
    how = given.get(subject) if isinstance(given, Mapping) else None
    chosen = Levels(("=".join(level),)) if level else None
    if role == "mixing":
        return TermSpec(role, subject, cells=chosen, place=place)
    return TermSpec(role, subject, how, levels=chosen, categories=True if level else None, place=place)
