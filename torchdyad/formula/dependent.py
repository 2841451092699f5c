"""ergm's terms that depend on other ties, as specifications of ours."""

import math
import re
from dataclasses import replace
from typing import Any

from torchdyad.formula.arguments import arguments, column_of, flag, levels_of, single, values_of
from torchdyad.formula.specification import Counted, TermSpec
from torchdyad.formula.syntax import Node
from torchdyad.messages import listing, unknown

USUAL_DECAY = 0.5
_ENDS = ("", "i", "o", "b1", "b2")
_TYPES = ("OTP", "ITP", "OSP", "ISP", "RTP")
_TRIPLES = {"triangle": {}, "ttriple": {"cyclic": False}, "ctriple": {"transitive": False}}
_ALIASES = {"triangles": "triangle", "ttriad": "ttriple", "ctriad": "ctriple", "m2star": "twopath"}
# ergm's help speaks of triads, and its code counts triples.
_ALIASES["transitive"] = "ttriple"
_ALIASES |= {f"d{gw}{pairs}sp": f"{gw}{pairs}sp" for gw in ("", "gw") for pairs in "edn"}
# Each term's arguments, in ergm's order.
_ARGUMENTS = {
    **{f"gw{pairs}sp": "decay fixed cutoff type alpha" for pairs in "edn"},
    **{f"{pairs}sp": "d type" for pairs in "edn"},
    **{f"gw{mode}dsp": "decay fixed cutoff alpha" for mode in _ENDS[3:]},
    **{f"{mode}dsp": "d" for mode in _ENDS[3:]},
    **{f"{mode}nodematch": "attr diff keep beta alpha byb2attr levels" for mode in _ENDS[3:4]},
    "b2nodematch": "attr diff keep beta alpha byb1attr levels",
    **{f"gw{end}degree": "decay fixed attr cutoff levels" for end in _ENDS},
    **{f"{end}degree": "d by homophily levels" if len(end) < 2 else "d by levels" for end in _ENDS},
    **{f"{end}degree1.5": "" for end in _ENDS[:3]},
    **{f"{end or 'k'}star": "k attr levels" for end in _ENDS},
    **{f"{mode}concurrent": "by levels" for mode in ("", "b1", "b2")},
    **dict.fromkeys([*_TRIPLES, "transitiveties", "cyclicalties"], "attr diff levels"),
    **dict.fromkeys(("isolates", "twopath", "balance"), ""),
    **{f"{end}degrange": "from to by homophily levels" for end in _ENDS},
    "cycle": "k semi",
}
# These terms take the levels that are left out for one further level, as they do in ergm.
_POOLING = "star|degr|[tc]triple|ties"
DEPENDENT = [*_ARGUMENTS, *_ALIASES]


def dependent_specs(node: Node, directed: bool, two_mode: bool) -> list[TermSpec]:
    """Those of one of ergm's terms. Each length of a cycle, and each range of degrees, has its own."""
    word = _ALIASES.get(node.value, node.value)
    given = arguments(node, _ARGUMENTS[word].split())
    if word == "cycle":
        return _cycles(given, node, directed, two_mode)
    if not word.endswith("degrange"):
        return [_spec(word, given, node, directed, two_mode)]
    spec = _spec(word, given, node, directed, two_mode)
    specs = []
    for low, high in _ranges(given, node):
        written = ([f"to={high}"] if high is not None else []) + list(spec.how.written)
        how = replace(spec.how, sizes=[low], settings=spec.how.settings | {"below": high}, written=written)
        specs.append(replace(spec, how=how))
    return specs


def _ranges(given: dict[str, Node], node: Node) -> list[tuple[int, int | None]]:
    """For degrange, each least degree with the first that is too large, or None."""
    lows = values_of(given["from"]) if "from" in given else []
    highs = values_of(given["to"]) if "to" in given else [math.inf]
    if len(lows) == 1 or len(highs) == 1:
        lows, highs = lows * len(highs), highs * len(lows)
    are_whole = all(type(each) is int or each == math.inf for each in (*lows, *highs))
    if not (
        lows
        and len(lows) == len(highs)
        and are_whole
        and all(0 <= a < b for a, b in zip(lows, highs, strict=True))
    ):
        raise node.fault(
            f"{node.value} needs whole numbers, each `from` below its `to`, as in {node.value}(2, 5)."
        )
    return [(low, None if high == math.inf else int(high)) for low, high in zip(lows, highs, strict=True)]


def _cycles(given: dict[str, Node], node: Node, directed: bool, two_mode: bool) -> list[TermSpec]:
    possible = [4] if two_mode else [2, 3, 4] if directed else [3, 4]
    lengths = values_of(given["k"]) if "k" in given else []
    if not lengths or any(length not in possible for length in lengths) or (flag(given, "semi") and directed):
        raise node.fault(f"in this network cycle takes the lengths {listing(possible)}, and no semi.")
    kinds = {3: ("Triangles", {"transitive": not directed}), 4: ("FourCycles", {})}
    specs = []
    for length in lengths:
        if length == 2:
            specs.append(TermSpec("reciprocity", place=node.place))
            continue
        kind, settings = kinds[length]
        how = Counted(kind, "cycle", {**settings, "within": False, "mode": None}, [length])
        specs.append(TermSpec("dependence", how=how, categories=True, place=node.place))
    return specs


def _spec(word: str, given: dict[str, Node], node: Node, directed: bool, two_mode: bool) -> TermSpec:
    end = prefix[1] if (prefix := re.match(r"(?:gw)?(b[12]|[io](?=degr|star))", word)) else ""
    _require_defined(node, word, end, directed, two_mode)
    mode = int(end[1]) - 1 if len(end) == 2 else None
    kind, settings, written = _kind(word, end, given, node, directed)
    shape, sizes, fixed = _weights(word, given, node)
    if word.endswith("nodematch"):
        if "attr" not in given:
            raise node.fault(f'{word} needs a column, as in {word}("age").')
        sizes, settings["by_tie"] = _discount(given, node, written)

    key = "by" if "by" in given else "attr"
    column = column_of(given[key]) if key in given else ""
    if column and not fixed:
        raise node.fault(f"{word} with a column needs fixed=TRUE, here as in ergm.")
    homophily = flag(given, "homophily")
    within = homophily or not re.search("degr|concurrent|nodematch", word)
    each = flag(given, "diff") or not (within or kind == "Matches")
    written += ["homophily=TRUE"] * homophily + ["diff=TRUE"] * flag(given, "diff")
    settings |= {"shape": shape, "mode": mode, "within": within and bool(column)}
    settings["pooled"] = settings["within"] and not each and bool(re.search(_POOLING, word))
    other = next((column_of(given[name]) for name in ("byb1attr", "byb2attr") if name in given), None)
    return TermSpec(
        "dependence",
        column,
        Counted(kind, word, settings, sizes, fixed, each and bool(column), key, written),
        other=other,
        categories=True,
        levels=levels_of(given, "levels") or levels_of(given, "keep"),
        place=node.place,
    )


def _require_defined(node: Node, word: str, end: str, directed: bool, two_mode: bool) -> None:
    if len(end) == 2 and not two_mode:
        raise node.fault(f"{node.value} is for two modes. Read the network with two_mode=True.")
    if not directed and (end in ("i", "o") or word in ("ttriple", "ctriple") or node.value == "m2star"):
        raise node.fault(f"{node.value} is for directed networks, and this one is not.")
    if directed and not end and re.search("degr|star|concurrent", word):
        stem = "degree" if word == "concurrent" else word.removeprefix("gw").removeprefix("k")
        both = (f"{'gw' * word.startswith('gw')}{side}{stem}" for side in "io")
        raise node.fault(f"{word} is for undirected networks. Use {' or '.join(both)}.")
    if two_mode and re.fullmatch(r"(gw)?esp|nsp|triangle|balance|\w+ties", word):
        raise node.fault(
            f"two modes have no triangles, so {word} tells nothing. For closure, use gwb1dsp or gwb2dsp."
        )


def _kind(
    word: str, end: str, given: dict[str, Node], node: Node, directed: bool
) -> tuple[str, dict[str, Any], list[str]]:
    """The class, its settings, and the arguments that say them in ergm."""
    if word.endswith("sp"):
        chosen = single(given, "type", "OTP", str).upper()
        if chosen not in _TYPES:
            raise unknown("type", chosen, _TYPES, node.place)
        if not directed:
            chosen = "OTP"
        settings = {"tied": word[-3] != "n", "untied": word[-3] != "e", "type": chosen}
        return "SharedPartners", settings, ([f'type="{chosen}"'] if chosen != "OTP" else [])
    if word.endswith("ties"):
        return "SharedPartners", {"type": "OTP" if word == "transitiveties" else "ITP"}, []
    if word == "balance":
        return "Balance", {}, []
    if word in _TRIPLES:
        return "Triangles", dict(_TRIPLES[word]), []
    if word.endswith("nodematch"):
        return "Matches", {}, []
    if word == "twopath" and directed:
        return "TwoPaths", {}, []
    return "Degrees", {"sent": end != "i", "received": end != "o"}, []


def _weights(word: str, given: dict[str, Node], node: Node) -> tuple[str, list[float], bool]:
    """The shape of the weights, a size for each term, and whether that is fixed."""
    if word.startswith("gw"):
        if "alpha" in given:
            raise given["alpha"].fault("alpha is now called decay, here as in ergm.")
        fixed = flag(given, "fixed")
        decay = single(given, "decay", USUAL_DECAY, int | float)
        if fixed and "decay" not in given:
            raise node.fault(f"fixed=TRUE needs a decay, as in {word}(0.5, fixed=TRUE).")
        if not 0 <= decay < math.inf:
            raise node.fault("the decay must be a number of at least 0.")
        return "geometric", [float(decay)], fixed
    if key := next((name for name in "dk" if name in _ARGUMENTS[word].split()), None):
        sizes = values_of(given[key]) if key in given else []
        least = int(key == "k")
        if not sizes or not all(type(size) is int and size >= least for size in sizes):
            raise node.fault(
                f"{word} needs whole numbers of at least {least}, as in {word}(2) or {word}(1:3)."
            )
        return "choose" if key == "k" else "equal", sizes, True
    shapes = {"isolates": ("equal", 0), "twopath": ("choose", 2), "ties": ("least", 1)}
    shapes |= {"concurrent": ("least", 2), "degrange": ("least", 0), "1.5": ("power", 1.5)}  # type: ignore[dict-item]
    shape, size = next((each for name, each in shapes.items() if word.endswith(name)), ("power", 1))
    return shape, [size], True


def _discount(given: dict[str, Node], node: Node, written: list[str]) -> tuple[list[float], bool]:
    powers = {name: single(given, name, 1, int | float) for name in ("alpha", "beta")}
    if min(powers.values()) < 0 or max(powers.values()) != 1:
        raise node.fault("give either alpha or beta, between 0 and 1.")
    written += [f"{name}={power:g}" for name, power in powers.items() if power < 1]
    return [min(powers.values())], powers["beta"] < 1


def is_dependent(name: str) -> bool:
    """Whether a term of this name depends on other ties."""
    return name.split("(")[0].rpartition(":")[2] in DEPENDENT
