"""Terms for waves: tergm's operators, btergm's terms of the wave before, and the default of both parts."""

from dataclasses import replace

from torchdyad.data.derived import source_of
from torchdyad.data.graph import Graph
from torchdyad.data.panel import steps_of, turnover
from torchdyad.data.record import Record
from torchdyad.formula.arguments import arguments, column_of, flag, single
from torchdyad.formula.arithmetic import number_of
from torchdyad.formula.specification import TermSpec
from torchdyad.formula.syntax import Node
from torchdyad.messages import InputError, listing, unknown
from torchdyad.support import limits

OPERATORS = {"Form": "form", "Persist": "persist", "Diss": "diss"}
LAGGED = ("memory", "delrecip")
_MEMORIES = ("stability", "autoregression", "innovation", "loss")


def lagged_spec(node: Node, directed: bool) -> TermSpec:
    given = arguments(node, ["type" if node.value == "memory" else "mutuality", "lag"])
    if single(given, "lag", 1, int) != 1:
        raise given["lag"].fault("each wave is modelled given the one before, so lag must be 1.")
    if node.value == "delrecip":
        if not directed:
            raise node.fault("delrecip is for directed networks, and this one is not.")
        return TermSpec("lagged", "delrecip" + "(mutuality)" * flag(given, "mutuality"), place=node.place)
    if (kind := single(given, "type", "stability", str)) not in _MEMORIES:
        raise unknown("type of memory", kind, _MEMORIES, node.place)
    return TermSpec("lagged", "memory" + (f"({kind})" if kind != "stability" else ""), place=node.place)


def time_spec(node: Node) -> TermSpec:
    """btergm's timecov: a function of the number t of the wave that is explained, times any covariate."""
    given = arguments(node, ["x", "minimum", "maximum", "transform"])
    first = single(given, "minimum", 1, int)
    last = single(given, "maximum", limits.WAVES + 1, int)
    transform = given.get("transform")
    if transform and (
        transform.kind != "function" or [each.kind for each in transform.operands[:-1]] != ["name"]
    ):
        raise transform.fault("transform takes a function of the wave's number, as in function(t) t^2.")

    def at(t: int) -> float:
        if not first <= t <= last:
            return 0.0
        if transform:
            return number_of(transform.operands[1], {transform.operands[0].value: t})
        return t

    time = TermSpec("time", how=at, place=node.place)
    if "x" not in given:
        return time
    covariate = TermSpec("dyadic", column_of(given["x"], bare=True), place=node.place)
    return TermSpec("product", factors=(covariate, time), place=node.place)


def only_change(network: Graph) -> str:
    """``form`` if no tie ever ends between the waves, ``persist`` if none is ever made, and else empty."""
    changes = turnover(steps_of(network)).sum()
    if bool(changes["lost"]) == bool(changes["made"]):
        return ""
    return "form" if changes["made"] else "persist"


def warn_of_lag(network: Graph, specs: list[TermSpec], record: Record) -> None:
    """Say so if a formula reads something that changes, of which tergm and btergm take the later value."""
    waves = list(network.panel.values())
    changing = {*waves[0].nodes} | {
        name
        for name in network.dyadic
        if any((wave.dyadic[name] != waves[0].dyadic[name]).nnz for wave in waves if name in wave.dyadic)
    }
    parts = [part for spec in specs for part in spec.simple()]
    read = {source_of(name, changing) for part in parts for name in (part.subject, part.other or "")}
    if names := sorted(read & changing):
        record.warn(
            "earlier_covariates",
            f"{listing(names)} changes between waves, and each step is explained by the earlier wave's "
            "values. tergm and btergm take the later wave's. For their estimates, set covariates_at='later'.",
            names,
        )


def timed(specs: list[TermSpec], network: Graph, written: bool, record: Record) -> list[TermSpec]:
    """The specs with one for each part where that is wanted. ``written`` tells whether there is a formula."""
    lagged = [spec for spec in specs if any(each.role == "lagged" for each in spec.simple())]
    parted = [spec for spec in specs if spec.part]
    if not network.panel:
        clocks = [part for spec in specs for part in spec.simple() if part.role == "time"]
        for spec in (*lagged, *parted, *clocks):
            raise InputError(f"{spec.place}: this term needs several waves. Read the network with `waves`.")
        return specs
    if written and not parted:
        if not lagged:
            record.warn(
                "independent_waves",
                "The formula has no term of the wave before, so the waves after the first count as "
                "independent. If ties last, the intervals are far too narrow: add `memory`, or use Form() "
                "and Persist().",
            )
        return specs
    for spec in lagged:
        raise InputError(
            f"{spec.place}: Form() and Persist() already take the wave before. Use those, or this."
        )
    if {"persist", "diss"} <= {spec.part for spec in specs}:
        raise InputError("formula: Diss() is Persist() with the signs reversed. Use one of them.")
    for spec in (spec for spec in specs if not spec.part and spec.place[-1:].isdigit()):
        raise InputError(f"{spec.place}: beside Form() or Persist(), every term must stand in one of them.")
    if not written and not parted and (only := only_change(network)):
        text = {
            "form": "No tie ever ends between the waves, so only the making of ties is modelled.",
            "persist": "No tie is ever made between the waves, so only the keeping of ties is modelled.",
        }[only]
        record.warn("one_way_change", text)
        certain = TermSpec("certain", part="persist" if only == "form" else "form")
        return [*(replace(spec, part=only) for spec in specs), certain]
    keeping = "diss" if any(spec.part == "diss" for spec in specs) else "persist"
    return [
        replace(spec, part=part) for part in ("form", keeping) for spec in specs if spec.part in ("", part)
    ]
