"""From a specification to the terms that depend on other ties."""

import copy
import itertools
import re
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from torchdyad.data.graph import Graph
from torchdyad.dependence import Dependence
from torchdyad.dependence.degrees import Degrees
from torchdyad.dependence.kinds import KINDS
from torchdyad.formula.specification import Counted, TermSpec
from torchdyad.formula.writing import r_levels, r_text
from torchdyad.messages import InputError, count, listing
from torchdyad.support.plugins import resolve
from torchdyad.terms.terms import Term


def dependent_terms(
    spec: TermSpec, known: list[Dependence], levels: Callable[[TermSpec, int], list[str]]
) -> Iterator[Term]:
    """Their objects join ``known``. ``levels`` gives those that a spec chooses in one of its columns."""
    if isinstance(spec.how, Counted):
        made = list(_built_in(spec, spec.how, levels))
    else:
        made = [copy.deepcopy(resolve(spec.how, Dependence, {}, "dependence"))]
    if spec.offset and len(made) > 1 and not spec.how.fixed:
        raise InputError(f"{spec.place}: an offset needs a decay that is fixed. Add fixed=TRUE.")
    for each in made:
        names = [other.name for other in known]
        if each.name in names and not isinstance(spec.how, Counted):
            raise InputError(f"Two terms are named {each.name}. Give yours another `name`.")
        if each.name not in names:
            known.append(each)
        slot = [*names, each.name].index(each.name)
        role = "decay" if each.name.endswith(".decay") else "dependence"
        yield Term(role, slot=slot, word=each.name)


def _built_in(
    spec: TermSpec, how: Counted, levels: Callable[[TermSpec, int], list[str]]
) -> Iterator[Dependence]:
    chosen = levels(spec, 0) if spec.subject and (spec.levels or how.each) else None
    sets = [[level] for level in chosen or ()] if how.each else [chosen]
    others = levels(replace(spec, levels=None), 1) if spec.other else [""]
    sized = how.fixed and re.search(r"^gw|sp$|degree$|degrange$|star$|cycle$", how.word)
    for some, other, size in itertools.product(sets, others, how.sizes):
        shown, written = (([f"{size:g}"] if sized else []) for _ in range(2))
        written += [f"fixed={str(how.fixed).upper()}"] * how.word.startswith("gw") + list(how.written)
        shown += [re.sub(r'type="(.*)"|=TRUE', r"\1", each) for each in how.written if each != "diff=TRUE"]
        settings: dict = how.settings | {"size": size, "attribute": spec.subject, "levels": some}
        if spec.subject:
            shown.append(spec.subject + ("=" + "|".join(some) if some else ""))
            written += [f"{how.key}={r_text(spec.subject)}", *([f"levels={r_levels(some)}"] if some else [])]
        if spec.other:
            shown.append(f"{spec.other}={other}")
            settings |= {"other": spec.other, "other_level": other}
        name = how.word + (f"({', '.join(shown)})" if shown else "")
        # ergm cannot choose among the levels of the second column.
        call = "" if spec.other else how.word + (f"({', '.join(written)})" if written else "")
        if how.each and how.word in ("ttriple", "ctriple"):
            # Given one level, ergm ignores diff. So it has no call for one level's triples alone.
            settings["pooled"] = len(sets) == 1
            call = call if len(sets) == 1 else ""
        yield (term := KINDS[how.kind](term=name, ergm=call, **settings))
        if not how.fixed:
            yield replace(term, term=f"{name}.decay", ergm="", shape="slope")


def cap_of(network: Graph, most: int) -> Degrees:
    """The statistic that must stay zero: by how many ties the nodes pass ``max_ties``."""
    mode = 0 if network.two_mode else None
    cap = Degrees(term="max_ties", shape="excess", size=most, received=not network.directed, mode=mode)
    if len(over := np.flatnonzero((cap._degrees(network) > most) & (cap.codes(network) >= 0))):
        raise InputError(
            f"max_ties is {most}, but {count(len(over), 'node')} "
            f"{'send' if len(network.roles) > 1 else 'have'} "
            f"more: {listing(network.ids[over])}. Raise it to {cap._degrees(network)[over].max()}, or check "
            "their ties."
        )
    return cap
