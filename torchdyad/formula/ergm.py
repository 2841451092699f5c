"""ergm's terms, as specifications of ours."""

import itertools
import re
from dataclasses import dataclass, field, replace
from typing import Any

from torchdyad import limits
from torchdyad.formula.specification import Levels, Made, TermSpec
from torchdyad.formula.syntax import Node, parse
from torchdyad.messages import unknown

_FACTORS = {
    "nodefactor": "activity",
    "nodeofactor": "sender",
    "nodeifactor": "receiver",
    "b1factor": "sender",
    "b2factor": "receiver",
}
_COVARIATES = {name.replace("factor", "cov"): role for name, role in _FACTORS.items()} | {
    "nodemain": "activity"
}
# Each term's arguments, in ergm's order.
_TERMS = {
    "edges": "",
    "mutual": "same by diff keep levels",
    "nodematch": "attr diff keep levels",
    "nodemix": "attr base b1levels b2levels levels levels2",
    **dict.fromkeys(_FACTORS, "attr base levels"),
    **dict.fromkeys(_COVARIATES, "attr"),
    "absdiff": "attr pow",
    "absdiffcat": "attr base levels",
    "diff": "attr pow dir sign.action",
    "edgecov": "x attrname",
}
_DEGREES = (
    r"(gw)?(b[12]|[io])?(degree|degrange|star|mindegree|concurrent|sociality).*|"
    r"(alt)?kstar|isolates|sender|receiver"
)
_DEPENDENT = (
    r"d?(gw)?(b[12])?[den]sp|tri(angles?|adcensus|percent)|[tc]tri(ple|ad)|(in)?transitive(ties)?|cyclicalties|cycle|"
    r"twopath|m2star|threetrail|balance|(near)?simmelian(ties)?|opentriad|localtriangle|b[12]nodematch|b[12]twostar"
)
_CONSTANTS = {"TRUE": True, "T": True, "FALSE": False, "F": False, "NULL": None}


@dataclass
class Formula:
    """A formula's specs, and the groups of columns that its terms match together."""

    directed: bool
    two_mode: bool
    specs: list[TermSpec] = field(default_factory=list)
    groups: dict[str, list[str]] = field(default_factory=dict)

    @classmethod
    def of(cls, text: str, directed: bool, two_mode: bool) -> "Formula":
        formula, tree = cls(directed, two_mode), parse(text)
        formula.specs = formula._terms(tree.operands[-1] if tree.kind == "~" else tree)
        return formula

    def _terms(self, node: Node) -> list[TermSpec]:
        if node.kind == "+":
            return [spec for operand in node.operands for spec in self._terms(operand)]
        if node.kind in (":", "*"):
            left, right = map(self._terms, node.operands)
            limits.check(len(left) * len(right), limits.TERMS, "formula, products", "Name fewer.")
            products = [
                TermSpec("product", factors=pair, place=node.place) for pair in itertools.product(left, right)
            ]
            if any(spec.offset for spec in (*left, *right)):
                raise node.fault("an offset cannot be a factor. Write offset() around the whole product.")
            return [*left, *right, *products] if node.kind == "*" else products
        if node.kind not in ("name", "call"):
            raise node.fault("a term was expected. Terms are joined by +, : and *.")
        if node.value == "offset" and len(node.operands) == 1 and not node.keywords:
            return [replace(spec, offset=True) for spec in self._terms(node.operands[0])]
        self._require_known(node)
        return [replace(self._term(node.value, _arguments(node), node), place=node.place)]

    def _require_known(self, node: Node) -> None:
        name = node.value
        if name not in _TERMS:
            if re.fullmatch(_DEGREES, name):
                raise node.fault(
                    f"{name} is about degrees, and makes dyads dependent or needs a term for each node. To "
                    "let nodes differ in their degrees, leave it out and set random_effects=True."
                )
            if re.fullmatch(_DEPENDENT, name):
                raise node.fault(
                    f"{name} makes dyads depend on each other, and this model is exact only because they do "
                    "not. Select the other terms here, then carry the fit's formula to ergm and add it there."
                )
            raise unknown("term", name, [*_TERMS, "offset"], node.place)
        if name.startswith(("b1", "b2")) and not self.two_mode:
            raise node.fault(f"{name} is for two modes. Read the network with two_mode=True.")
        if name.startswith(("nodei", "nodeo", "mutual")) and not self.directed:
            raise node.fault(f"{name} is for directed networks, and this one is not.")

    def _term(self, name: str, given: dict[str, Node], node: Node) -> TermSpec:
        if name == "edges":
            return TermSpec("edges")
        if name == "edgecov":
            source = given.get("attrname", given.get("x"))
            if source is None or source.kind not in ("text", "name"):
                raise node.fault("edgecov takes the name of one of the network's `dyadic` covariates.")
            return TermSpec("dyadic", source.value)
        levels = _levels(given, "levels") or _levels(given, "keep")
        if "base" in given and "levels" not in given and name != "nodemix":
            levels = _without(given["base"])
        if name == "mutual":
            if "same" in given:
                other = self._match(given["same"], _flag(given, "diff"), levels)
            elif "by" in given:
                other = TermSpec("activity", _column(given["by"]), categories=True, levels=levels or Levels())
            else:
                return TermSpec("reciprocity")
            return TermSpec("product", factors=(TermSpec("reciprocity"), replace(other, place=node.place)))
        if "attr" not in given:
            raise node.fault(f'{name} needs a column, as in {name}("age").')
        if name == "nodematch":
            return self._match(given["attr"], _flag(given, "diff"), levels)
        column = _column(given["attr"])
        if name in _FACTORS:
            usual = Levels() if "levels" in given else None
            return TermSpec(_FACTORS[name], column, categories=True, levels=levels or usual)
        if name in _COVARIATES:
            return TermSpec(_COVARIATES[name], column, categories=False)
        if name == "absdiffcat":
            return TermSpec("gap", column, categories=False, levels=levels)
        if name == "nodemix":
            if given.keys() & {"b1levels", "b2levels"}:
                raise node.fault("b1levels and b2levels are not read. Choose the cells with levels2.")
            cells = _without(given["base"]) if "base" in given else _levels(given, "levels2")
            usual = Levels() if "levels2" in given else None
            return TermSpec("mixing", column, categories=True, levels=levels, cells=cells or usual)
        power = _single(given, "pow", 1, int | float)
        if power < 0 or (power == 0 and name == "absdiff"):
            raise node.fault("pow must be above zero.")
        distance = TermSpec(
            "homophily",
            column,
            "absdiff" if power == 1 else Made("absdiff", (("power", power),)),
            categories=False,
        )
        return distance if name == "absdiff" else self._difference(distance, power, given, node)

    def _difference(self, distance: TermSpec, power: float, given: dict[str, Node], node: Node) -> TermSpec:
        way, action = (
            _single(given, "dir", "t-h", str).lower(),
            _single(given, "sign.action", "identity", str),
        )
        ways = ("t-h", "tail-head", "b1-b2", "h-t", "head-tail", "b2-b1")
        for what, word, choices in (
            ("dir", way, ways),
            ("sign.action", action, ("identity", "abs", "posonly", "negonly")),
        ):
            if word not in choices:
                raise unknown(what, word, choices, node.place)
        if power and (action == "abs" or (action == "identity" and power % 2 == 0)):
            return distance
        if power % 1 and action in ("identity", "negonly"):
            raise node.fault(
                "a negative difference has no power that is not whole. Use sign.action='posonly'."
            )
        arguments = (("power", power), ("sign", 1 if way in ways[:3] else -1), ("action", action))
        plain = (power, action) == (1, "identity") and way in ways[:3]
        return TermSpec(
            "difference", distance.subject, None if plain else Made("signed", arguments), categories=False
        )

    def _match(self, attribute: Node, by_level: bool, levels: Levels | None) -> TermSpec:
        how = "match_level" if by_level else "match"
        if attribute.kind == "call" and attribute.value == "c" and len(attribute.operands) > 1:
            if by_level or levels:
                raise attribute.fault("a match on several columns takes neither diff nor levels.")
            columns = list(map(_column, attribute.operands))
            self.groups[".".join(columns)] = columns
            return TermSpec("homophily", ".".join(columns), how, categories=True)
        return TermSpec("homophily", _column(attribute), how, categories=True, levels=levels)


def _arguments(node: Node) -> dict[str, Node]:
    names, given = _TERMS[node.value].split(), {}
    for name, value in node.keywords.items():
        known = "attr" if name == "attrname" and "attr" in names else name.replace("_", ".")
        if known not in names:
            raise unknown(f"argument of {node.value}", name, names, value.place)
        given[known] = value
    rest = [name for name in names if name not in given]
    if len(node.operands) > len(rest):
        raise node.operands[len(rest)].fault(f"{node.value} takes no more arguments.")
    given |= dict(zip(rest, node.operands, strict=False))
    # NULL is the default, except where it means all levels.
    return {
        name: each
        for name, each in given.items()
        if each.value != "NULL" or each.kind != "name" or "levels" in name
    }


def _column(node: Node, bare: bool = False) -> str:
    """A column's name, or that of its logarithm or square."""
    inner = node.operands
    if node.kind == "text" or (node.kind == "name" and bare):
        return node.value
    if len(inner) == 1 and (node.kind == "~" or node.value in ("I", "c")):
        return _column(inner[0], bare or node.kind == "~")
    if bare and len(inner) == 1 and node.value in ("log", "log1p", "sqrt"):
        return f"{node.value}({_column(inner[0], True)})"
    if bare and node.kind == "^" and inner[1].value == 2:
        return f"square({_column(inner[0], True)})"
    example = node.value if node.kind == "name" else "age"
    raise node.fault(f'a column was expected, as "{example}", ~{example}, ~log({example}) or ~{example}^2.')


def _values(node: Node) -> list[Any]:
    if node.kind in ("number", "text"):
        return [node.value]
    if node.kind == "name" and node.value in _CONSTANTS:
        return [] if node.value == "NULL" else [_CONSTANTS[node.value]]
    parts = (
        [_values(operand) for operand in node.operands] if node.value in (None, "c", "I", "matrix") else []
    )
    flat = [value for part in parts for value in part]
    numeric = all(type(value) in (int, float) for value in flat)
    if node.kind == "-" and len(parts) == 1 and numeric:
        return [-value for value in flat]
    if (
        node.kind == ":"
        and len(flat) == 2
        and all(type(value) is int and abs(value) <= limits.TERMS for value in flat)
    ):
        step = 1 if flat[0] <= flat[1] else -1
        return list(range(flat[0], flat[1] + step, step))
    if node.value == "c":
        return flat
    if node.value == "I":
        return [str(value) for value in flat]
    if node.value == "matrix" and parts and all(isinstance(value, bool) for value in parts[0]):
        side = round(len(parts[0]) ** 0.5)
        by_row = "byrow" in node.keywords and _values(node.keywords["byrow"]) == [True]
        return [parts[0][k % side * side + k // side] for k in range(side**2)] if by_row else parts[0]
    raise node.fault("a number, a text, TRUE, FALSE or c() of them was expected. R code is not run.")


def _levels(given: dict[str, Node], name: str) -> Levels | None:
    if (node := given.get(name)) is None:
        return None
    inner = node.operands[0] if node.kind == "-" else node
    if inner.kind == "name" and inner.value in ("LARGEST", "SMALLEST"):
        return Levels((-1 if node.kind == "-" else 1,), inner.value)
    return Levels(tuple(values)) if (values := _values(node)) else None


def _without(node: Node) -> Levels:
    """What the older argument ``base`` leaves."""
    values = _values(node)
    if not all(type(value) is int for value in values):
        raise node.fault("base takes positions. For names, use levels.")
    return Levels(tuple(-value for value in values if value) or (True,))


def _single(given: dict[str, Node], name: str, default: Any, kind: Any) -> Any:
    values = _values(given[name]) if name in given else [default]
    if len(values) != 1 or not isinstance(values[0], kind):
        raise given[name].fault(f"{name} takes one value, such as {str(default).replace('False', 'TRUE')}.")
    return values[0]


def _flag(given: dict[str, Node], name: str) -> bool:
    return _single(given, name, False, bool)
