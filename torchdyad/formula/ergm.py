"""ergm's terms, as specifications of ours."""

import itertools
import re
from dataclasses import dataclass, field, replace

from torchdyad.formula.arguments import arguments, column_of, flag, levels_of, single, values_of, without
from torchdyad.formula.dependent import DEPENDENT, dependent_specs
from torchdyad.formula.specification import Levels, Made, TermSpec
from torchdyad.formula.syntax import Node, parse
from torchdyad.formula.temporal import LAGGED, OPERATORS, lagged_spec, time_spec
from torchdyad.messages import unknown
from torchdyad.support import limits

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
_FIXED = {
    "sender": "sender",
    "receiver": "receiver",
    "sociality": "activity",
    "b1sociality": "sender",
    "b2sociality": "receiver",
}
# Each term's arguments, in ergm's order.
_TERMS = {
    "edges": "",
    "sum": "",
    **dict.fromkeys(_FIXED, ""),
    "mutual": "same by diff keep levels",
    **dict.fromkeys(("nodematch", "asymmetric"), "attr diff keep levels"),
    "nodemix": "attr base b1levels b2levels levels levels2",
    **dict.fromkeys(_FACTORS, "attr base levels"),
    **dict.fromkeys(_COVARIATES, "attr"),
    "absdiff": "attr pow",
    "absdiffcat": "attr base levels",
    "diff": "attr pow dir sign.action",
    "edgecov": "x attrname",
}
_LACKING = (
    r"(b[12]|[io])?(mindegree|degreepopularity)|altkstar|triadcensus|"
    r"tripercent|intransitive|threetrail|nonzero|(near)?simmelian(ties)?|opentriad|localtriangle|"
    r"b[12]twostar|b[12]starmix|concurrentties|degcor|degcrossprod"
)


@dataclass
class Formula:
    """A formula's specs, and the groups of columns that its terms match together."""

    directed: bool
    two_mode: bool
    specs: list[TermSpec] = field(default_factory=list)
    groups: dict[str, list[str]] = field(default_factory=dict)

    @classmethod
    def of(cls, text: str, directed: bool, two_mode: bool) -> "Formula":
        formula = cls(directed, two_mode)
        tree = parse(text)
        formula.specs = formula._terms(tree.operands[-1] if tree.kind == "~" else tree)
        return formula

    def _terms(self, node: Node) -> list[TermSpec]:
        if node.kind == "+":
            return [spec for operand in node.operands for spec in self._terms(operand)]
        if node.kind in (":", "*"):
            return self._products(node)
        if node.kind not in ("name", "call"):
            raise node.fault("a term was expected. Terms are joined by +, : and *.")
        if node.value == "offset":
            return self._offsets(node)
        if node.value in OPERATORS:
            return self._operated(node)
        if node.value in LAGGED:
            return [lagged_spec(node, self.directed)]
        if node.value == "timecov":
            return [time_spec(node)]
        if node.value in DEPENDENT:
            return dependent_specs(node, self.directed, self.two_mode)
        self._require_known(node)
        # ergm.count's default form is the only one that a count has here.
        if "form" in node.keywords and node.keywords["form"].value == "sum":
            del node.keywords["form"]
        if node.value in _FIXED:
            return [_fixed_effects(node)]
        given = arguments(node, _TERMS[node.value].split())
        return [replace(self._term(node.value, given, node), place=node.place)]

    def _operated(self, node: Node) -> list[TermSpec]:
        if len(node.operands) != 1 or node.keywords or node.operands[0].kind != "~":
            raise node.fault(f"{node.value} takes one formula, as in {node.value}(~edges + mutual).")
        specs = self._terms(node.operands[0].operands[-1])
        if any(spec.role == "fixed" for spec in specs):
            raise node.fault("a person has the same effects in both parts. Set fixed_effects=True.")
        if any(spec.part for spec in specs):
            raise node.fault("one operator cannot stand inside another.")
        return [replace(spec, part=OPERATORS[node.value]) for spec in specs]

    def _offsets(self, node: Node) -> list[TermSpec]:
        if "formula" not in (given := arguments(node, ["formula", "which"])):
            raise node.fault('offset takes a term, as in offset(nodematch("sex")).')
        specs = self._terms(given["formula"])
        which = levels_of(given, "which")
        if any(spec.role == "fixed" for spec in specs):
            raise node.fault("the nodes' own effects cannot be an offset.")
        if which and (len(specs) > 1 or which.extreme or any(isinstance(item, str) for item in which.items)):
            raise given["which"].fault(
                "the second argument of offset gives positions among one term's levels."
            )
        return [replace(spec, offset=which or True) for spec in specs]

    def _require_known(self, node: Node) -> None:
        name = node.value
        if name not in _TERMS:
            if re.fullmatch(_LACKING, name):
                instead = "gwesp or gwdegree, or set random_effects=True to let nodes differ in their degrees"
                raise node.fault(f"ergm's term {name} is not built in. Use {instead}.")
            raise unknown(
                "term", name, [*_TERMS, *DEPENDENT, *OPERATORS, *LAGGED, "timecov", "offset"], node.place
            )
        if name.startswith(("b1", "b2")) and not self.two_mode:
            raise node.fault(f"{name} is for two modes. Read the network with two_mode=True.")
        # With loops, the origins and the destinations are two modes.
        has_ends = self.directed or self.two_mode
        needs_ends = ("nodei", "nodeo", "sender", "receiver")
        needs_direction = ("mutual", "asymmetric")
        if (name.startswith(needs_ends) and not has_ends) or (name in needs_direction and not self.directed):
            raise node.fault(f"{name} is for directed networks, and this one is not.")

    def _products(self, node: Node) -> list[TermSpec]:
        """Those of a:b; and for a*b, also a and b."""
        left, right = map(self._terms, node.operands)
        factors = [*left, *right]
        limits.check(len(left) * len(right), limits.TERMS, "formula, products", "Name fewer.")
        if any(spec.part for spec in factors):
            raise node.fault("write a product inside Form() or Persist(), and not of them.")
        if any(spec.offset for spec in factors):
            raise node.fault("an offset cannot be a factor. Write offset() around the whole product.")
        if any(spec.role == "fixed" for spec in factors):
            raise node.fault("the nodes' own effects cannot be a factor.")
        if any(spec.role == "dependence" for spec in factors):
            raise node.fault("a term that depends on other ties cannot be a factor, here as in ergm.")
        products = [
            TermSpec("product", factors=pair, place=node.place) for pair in itertools.product(left, right)
        ]
        return factors + products if node.kind == "*" else products

    def _term(self, name: str, given: dict[str, Node], node: Node) -> TermSpec:
        """One of ergm's terms for independent dyads, with the arguments that it was ``given``."""
        if name in ("edges", "sum"):
            return TermSpec("edges", how=name)
        if name == "edgecov":
            return _covariate(given, node)
        levels = levels_of(given, "levels") or levels_of(given, "keep")
        if "base" in given and "levels" not in given and name != "nodemix":
            levels = without(given["base"])
        if name in ("mutual", "asymmetric"):
            return self._of_both_ties(name, given, levels, node)
        if "attr" not in given:
            raise node.fault(f'{name} needs a column, as in {name}("age").')
        if name == "nodematch":
            return self._match(given["attr"], flag(given, "diff"), levels)
        column = column_of(given["attr"])
        if name in _FACTORS:
            usual = Levels() if "levels" in given else None
            return TermSpec(_FACTORS[name], column, categories=True, levels=levels or usual)
        if name in _COVARIATES:
            return TermSpec(_COVARIATES[name], column, categories=False)
        if name == "absdiffcat":
            return TermSpec("gap", column, categories=False, levels=levels)
        if name == "nodemix":
            return TermSpec("mixing", column, categories=True, levels=levels, cells=_cells(given, node))
        return self._distance(name, column, given, node)

    def _of_both_ties(self, name: str, given: dict[str, Node], levels: Levels | None, node: Node) -> TermSpec:
        """mutual or asymmetric, alone or times a term of an attribute."""
        own = TermSpec("reciprocity" if name == "mutual" else name)
        matched = "same" if name == "mutual" else "attr"
        if matched in given:
            other = self._match(given[matched], flag(given, "diff"), levels)
        elif "by" in given:
            other = TermSpec("activity", column_of(given["by"]), categories=True, levels=levels or Levels())
        else:
            return own
        return TermSpec("product", factors=(own, replace(other, place=node.place)))

    def _distance(self, name: str, column: str, given: dict[str, Node], node: Node) -> TermSpec:
        """absdiff or diff."""
        power = single(given, "pow", 1, int | float)
        if power < 0 or (power == 0 and name == "absdiff"):
            raise node.fault("pow must be above zero.")
        how = "absdiff" if power == 1 else Made("absdiff", (("power", power),))
        distance = TermSpec("homophily", column, how, categories=False)
        if name == "absdiff":
            return distance
        return self._difference(distance, power, given, node)

    def _difference(self, distance: TermSpec, power: float, given: dict[str, Node], node: Node) -> TermSpec:
        way = single(given, "dir", "t-h", str).lower()
        action = single(given, "sign.action", "identity", str)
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
            columns = list(map(column_of, attribute.operands))
            self.groups[".".join(columns)] = columns
            return TermSpec("homophily", ".".join(columns), how, categories=True)
        return TermSpec("homophily", column_of(attribute), how, categories=True, levels=levels)


def _fixed_effects(node: Node) -> TermSpec:
    """sender, receiver or sociality. Beside edges, all nodes and all but one are the same model."""
    chosen = values_of(node.keywords["nodes"]) if "nodes" in node.keywords else []
    is_every = chosen in ([], [-1]) or (chosen == [True] and chosen[0] is True)
    if node.operands or node.keywords.keys() - {"nodes"} or not is_every:
        raise node.fault(f"{node.value} takes no arguments here: every node gets an effect.")
    return TermSpec("fixed", how=_FIXED[node.value], place=node.place)


def _covariate(given: dict[str, Node], node: Node) -> TermSpec:
    """edgecov."""
    sources = [
        column_of(given[key], bare=True)
        for key in ("x", "attrname")
        if key in given
        and (given[key].kind in ("text", "name", "^") or given[key].value in ("log", "log1p", "sqrt"))
    ]
    if not sources:
        raise node.fault("edgecov takes the name of one of the network's `dyadic` covariates.")
    return TermSpec("dyadic", sources[0], other=sources[-1])


def _cells(given: dict[str, Node], node: Node) -> Levels | None:
    """The cells that nodemix is to have, if not the usual ones."""
    if given.keys() & {"b1levels", "b2levels"}:
        raise node.fault("b1levels and b2levels are not read. Choose the cells with levels2.")
    if "levels2" in given:
        return levels_of(given, "levels2") or Levels()
    return without(given["base"]) if "base" in given else None
