"""Terms for waves: tergm's operators, btergm's terms of the wave before, and the default of both parts."""

from dataclasses import replace

from torchdyad.data.graph import Graph
from torchdyad.data.record import Record
from torchdyad.formula.arguments import arguments, flag, single
from torchdyad.formula.specification import TermSpec
from torchdyad.formula.syntax import Node
from torchdyad.messages import InputError, unknown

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
    return TermSpec("lagged", "memory" + f"({kind})" * (kind != "stability"), place=node.place)


def timed(specs: list[TermSpec], network: Graph, written: bool, record: Record) -> list[TermSpec]:
    """The specs with one for each part where that is wanted. ``written`` tells whether there is a formula."""
    lagged = [spec for spec in specs if any(each.role == "lagged" for each in spec.simple())]
    parted = [spec for spec in specs if spec.part]
    if not network.panel:
        for spec in (*lagged, *parted):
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
    keeping = "diss" if any(spec.part == "diss" for spec in specs) else "persist"
    return [
        replace(spec, part=part) for part in ("form", keeping) for spec in specs if spec.part in ("", part)
    ]
