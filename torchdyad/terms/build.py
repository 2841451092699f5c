"""From a network and the user's options to the terms of a model."""

import itertools
import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import torch

from torchdyad.data.graph import G
from torchdyad.formula.dependent import is_dependent
from torchdyad.formula.screening import is_term_name, screen
from torchdyad.formula.specification import Levels, TermSpec
from torchdyad.messages import InputError, count, listing, unknown
from torchdyad.options import TermOptions, from_keywords
from torchdyad.options.combinations import refuse, wave_conflicts
from torchdyad.support import limits
from torchdyad.terms import similarity
from torchdyad.terms.builder import Builder, product
from torchdyad.terms.levels import FEWER
from torchdyad.terms.terms import Term, Terms


def build_terms(network: G, **options: Any) -> tuple[Terms, G]:
    """The terms for a network, from the term options of ``fit``.

    Returns:
        The terms, and the network that they apply to: without the nodes that lack a needed attribute,
        and with the notices that arose.
    """
    return terms_for(network, from_keywords(TermOptions, options))


def terms_for(network: G, options: TermOptions, counting: bool = False) -> tuple[Terms, G]:
    """``build_terms``, for options that are already checked.

    For ``counting``, offsets are like other terms.
    """
    screened = screen(network, options)
    network = screened.network
    builder = Builder(screened)
    options = replace(options, max_ties=screened.options.max_ties)
    terms, offsets, written = _made(builder, screened.specs, options.seed, counting)
    if options.formula is not None:
        terms = _told_apart(list(dict.fromkeys(terms)), builder)
    offsets = _with_coefficients(offsets, terms, options.offsets, builder)
    # An offset that a formula itself names stands beside any free term of its kind, as in R.
    fixed = {replace(term, fixed=None) for term in offsets if term.role != "edges" or options.formula is None}
    terms = [term for term in terms if term not in fixed or term in written]
    offsets += _lacking_constants([*terms, *offsets], network.separated)
    if options.products is True:
        terms += _all_products(terms, builder)
    terms = sorted([*terms, *offsets], key=_place)
    _require_distinct(terms)
    refuse(wave_conflicts(options, network.separated))
    cap = None
    if options.max_ties:
        from torchdyad.terms.dependent import cap_of

        cap = cap_of(network, options.max_ties)
    built = Terms(
        terms,
        builder.modules.similarities,
        builder.modules.effects,
        network.directed,
        network.structural is not None,
        builder.dependence,
        cap,
        1.0 if options.family == "poisson" else None,
        screened.absorbed,
    )
    built = _without_excluded(built, options.exclude, list(network.nodes))
    return built.eval(), replace(network, notices=(*network.notices, *dict.fromkeys(builder.notices)))


def _made(
    builder: Builder, specs: list[TermSpec], seed: int, counting: bool
) -> tuple[list[Term], list[Term], set[Term]]:
    """The free terms, the offsets, and those of the offsets that a formula names."""
    terms: list[Term] = []
    offsets: list[Term] = []
    written: set[Term] = set()
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        for spec in specs:
            made = builder.terms(spec)
            which = spec.offset if isinstance(spec.offset, Levels) else Levels((spec.offset,))
            held = [] if counting else which.among([term.name for term in made], spec.place)
            offsets += [made[k] for k in sorted(held)]
            if spec.place != "offsets":
                written.update(made[k] for k in held)
            terms += [term for k, term in enumerate(made) if k not in held]
            limits.check_terms(len(terms), "Number of terms", FEWER)
    if builder.dependence and not counting:
        terms = [_with_spread(term, builder) for term in terms]
        offsets = [_with_spread(term, builder) for term in offsets]
    return terms, offsets, written


def _with_coefficients(offsets: list[Term], terms: list[Term], given: Any, builder: Builder) -> list[Term]:
    """The offsets at the values that are ``given``. A mapping may also fix any of the dependent ``terms``."""
    if isinstance(given, Mapping):
        offsets = offsets + [
            term for term in terms if term.role == "dependence" and given.keys() & term.called
        ]
        for name in filter(is_dependent, given):
            if not any(name in term.called for term in offsets):
                raise unknown("term", name, [term.name for term in offsets], "offsets")
    offsets = _fixed(list(dict.fromkeys(offsets)), given)
    for term in offsets:
        if term.fixed == -math.inf:
            _require_indicator(term, builder)
    return offsets


def _lacking_constants(terms: list[Term], separated: bool) -> list[Term]:
    """``edges`` as an offset of zero, for each part of the model that has no such term."""
    based = {term.part.replace("diss", "persist") for term in terms if term.role == "edges"}
    parts = ("form", "persist") if separated else ("",)
    return [Term("edges", fixed=0.0, part=part) for part in parts if part not in based]


def _require_distinct(terms: list[Term]) -> None:
    for name, times in Counter(term.name for term in terms).items():
        if times > 1:
            raise InputError(
                f"The term {name} is given twice. To use a column in two ways, name it again in `groups`."
            )


def _without_excluded(terms: Terms, exclude: list[str], columns: list[str]) -> Terms:
    """Without the single terms that ``exclude`` names."""
    names = [name for name in exclude if is_term_name(name, columns)]
    if not names:
        return terms
    removable = [term for term in terms.entries if term.role not in ("edges", "dependence", "decay")]
    known = {called for term in removable if term.fixed is None for called in term.called}
    for name in names:
        if name not in known:
            raise unknown("column or term", name, [*columns, *sorted(known)], "exclude")
    return terms.subset(np.array([not set(names) & set(term.called) for term in terms.entries]))


def _place(term: Term) -> tuple[bool, int]:
    return term.part not in ("", "form"), {"reciprocity": 0, "edges": 1}.get(term.role, 2)


def _with_spread(term: Term, builder: Builder) -> Term:
    """For a term that depends on other ties, that is its typical change at a tie."""
    if term.role not in ("dependence", "decay"):
        return term
    changes = builder.dependence[term.slot]._changes(builder.network).of_ties(builder.network.ties)
    spread = math.sqrt(changes @ changes / max((changes != 0).sum(), 1))
    return replace(term, spread=float(f"{spread:.3g}") or 1.0)


def _told_apart(terms: list[Term], builder: Builder) -> list[Term]:
    """A formula can compare one column in several ways. The later ones then begin with their similarity."""
    slots: dict[str, list[int]] = {}

    def named(term: Term) -> Term:
        if term.role == "product":
            return replace(term, factors=tuple(map(named, term.factors)))
        if term.role not in ("homophily", "skew", "difference"):
            return term
        seen = slots.setdefault(term.name, [])
        key = term.slot if term.role != "difference" else -1
        if key not in seen:
            seen.append(key)
        if not (place := seen.index(key)):
            return term
        kind = type(builder.modules.similarities[key][1]).__name__ if key >= 0 else ""
        word = {"AbsoluteDifference": "absdiff", "Match": "match", "MatchLevel": "match"}.get(kind, "diff")
        return replace(term, word=f"{word}{place}" if place > 1 else word)

    return [named(term) for term in terms]


def _fixed(offsets: list[Term], given: Any) -> list[Term]:
    """The offsets with their coefficients."""
    values: list[Any]
    if isinstance(given, Mapping):
        known = {
            name.removeprefix("offset(")[: -1 if name.startswith("offset(") else None]: value
            for name, value in given.items()
        }
        values = [next((known[name] for name in term.called if name in known), None) for term in offsets]
    elif isinstance(given, Real):
        values = [given]
    else:
        values = [] if given is None else list(given)
    if len(values) != len(offsets) or None in values:
        which = f": {listing(term.name for term in offsets)}" if offsets else ""
        raise InputError(
            f"The model has {count(len(offsets), 'offset')}{which}. "
            "Give one coefficient for each in `offsets`: in a list, or by the term's name."
        )
    for term, value in zip(offsets, values, strict=True):
        if not (isinstance(value, Real) and float(value) < math.inf):
            raise InputError(
                f"The offset {term.name} needs a finite number or −inf, not {value!r}. For ties that must "
                "exist, give them a code, and set `structural`."
            )
    return [replace(term, fixed=float(value)) for term, value in zip(offsets, values, strict=True)]


def _require_indicator(term: Term, builder: Builder) -> None:
    """An offset of −inf rules out the pairs that its term marks, so that term must be 0 or at least 1."""
    for part in term.simple():
        if part.role == "dyadic":
            matrix = builder.network.dyadic[part.subject]
            marks = part.affine == (0, 1) and bool((matrix.data[matrix.data != 0] >= 1).all())
        elif part.role == "homophily":
            marks = type(builder.modules.similarities[part.slot][1]) in (
                similarity.Match,
                similarity.MatchLevel,
            )
        else:
            marks = part.level is not None or part.role in ("reciprocity", "asymmetric")
        if not marks or term.part:
            raise InputError(
                f"{term.name} cannot be −inf, as it does not mark some pairs by 0 and 1. Give a covariate "
                "that does, or code the ties that cannot exist and set `structural`."
            )


def _all_products(terms: list[Term], builder: Builder) -> list[Term]:
    simple = [
        term for term in terms if term.role not in ("edges", "product", "asymmetric", "dependence", "decay")
    ]
    limits.check_terms(math.comb(len(simple) + 1, 2), "Number of terms with all products", FEWER)
    return [
        replace(product([replace(term, part="") for term in pair]), part=pair[0].part)
        for pair in itertools.combinations(simple, 2)
        if pair[0].part == pair[1].part
        and pair[0].family != pair[1].family
        and (not pair[0].mutual or builder.is_symmetric(pair[1]))
    ]
