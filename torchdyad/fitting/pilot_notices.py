"""Notices on terms that are aliased or separated, and on those that a sample of dyads misses or biases."""

import numpy as np

from torchdyad.engine.sums.regions import FEW_PAIRS
from torchdyad.fitting.identification import Separation
from torchdyad.fitting.problem import Problem
from torchdyad.messages import Message, count, has_code, listing, serious
from torchdyad.support import thresholds

_MOST_NAMED = 30


def pilot_notices(problem: Problem, separation: Separation) -> list[Message]:
    """``separation`` is that of the MLE of all candidates."""
    return [
        *_alias_notices(problem),
        *_separation_notices(problem, separation),
        *_sample_notices(problem),
        *_few_partners_notices(problem),
    ]


def _alias_notices(problem: Problem) -> list[Message]:
    names = problem.names
    causes = {}
    for k, others in problem.aliases.items():
        if problem.fixed and problem.terms.intercepts[k]:
            continue
        if others:
            causes[names[k]] = f"a combination of {listing(names[others], 4)}"
        else:
            causes[names[k]] = "absorbed by the fixed effects" if problem.fixed else "zero for every dyad"
    if not causes:
        return []
    where = " in the sampled dyads" if problem.dyads.sample else ""
    shown = "; ".join(f"{name} ({cause})" for name, cause in list(causes.items())[:_MOST_NAMED])
    if len(causes) > _MOST_NAMED:
        shown += f" and {len(causes) - _MOST_NAMED:,} more"
    text = (
        f"Dropped {count(len(causes), 'aliased term')}, which earlier terms already express{where}: {shown}."
    )
    of_pairs = any(term.role == "dyadic" and term.name in causes for term in problem.terms.entries)
    if of_pairs and has_code(problem.network.notices, "self_loops"):
        text += " If a covariate only tells the flows within a place from the others, read with loops=True."
    return [Message("aliased", text, causes)]


def _separation_notices(problem: Problem, separation: Separation) -> list[Message]:
    notices = []
    infinite = list(problem.names[np.abs(separation.signs) == 1])
    if problem.network.directed and problem.dyads.family.binary and not problem.ties.n_mutual:
        consequence = ", so reciprocity has no finite estimate" if "reciprocity" in problem.names else ""
        text = (
            f"No tie is mirrored{consequence}. If each mutual tie is listed once, "
            "read the network with directed=False."
        )
        notices.append(Message("none_mirrored", text))
        infinite = [name for name in infinite if name != "reciprocity"]
    if infinite:
        how_many = ("" if separation.complete else "at least ") + count(len(infinite), "term")
        text = (
            f"Separation: there is no finite MLE for {how_many}, which alone or together single out dyads "
            f"with no ties, or with nothing but ties: {listing(infinite, 100)}."
        )
        notices.append(Message("separation", text, infinite))
    left_open = problem.names[np.isnan(separation.signs)]
    if len(left_open):
        text = (
            f"Without the dyads that separation settles, only combinations of {listing(left_open, 12)} are "
            "identified, so these have no estimates."
        )
        notices.append(Message("left_open", text, left_open))
    return notices


def _few_partners_notices(problem: Problem) -> list[Message]:
    """Node effects also fit the chance makeup of each node's partners, at a cost of order 1/partners."""
    sample = problem.dyads.sample
    if not (sample and sample.balanced and sample.thins(problem.network)):
        return []
    if sample.partners >= thresholds.ENOUGH_PARTNERS:
        return []
    text = (
        f"Beside node effects, a sample of {sample.partners} partners can overstate homophily by more than "
        f"its standard error. Set partners={thresholds.ENOUGH_PARTNERS} or more."
    )
    return [serious("few_partners", text)]


def _sample_notices(problem: Problem) -> list[Message]:
    """On the terms that are not zero for only a few of the sampled dyads."""
    dyads = problem.dyads
    if dyads.rare is None:
        return []
    basis = dyads.basis
    missed = dyads.rare[1]
    first, second = basis.cells.cpu().numpy() + basis.n_factors
    unseen = np.zeros(basis.size, bool)
    unseen[basis.products] = missed[: basis.n_factors]
    unseen[basis.crossed] = missed[first] & missed[second]
    # At the null model, a dense term's information over that of `edges` is the share of dyads that have it.
    edges = [term.role for term in problem.terms.entries].index("edges")
    shares = problem.reference.diagonal() / problem.spreads**2 / problem.reference[edges, edges]
    uses_feature = basis.on_host[1]
    is_dense = uses_feature[: len(basis.dense)].any(0)
    weak = problem.names[uses_feature[unseen].any(0) | (is_dense & (shares * dyads.size < FEW_PAIRS))]
    if not len(weak):
        return []
    text = (
        f"The sample of dyads hardly sees {listing(weak, _MOST_NAMED)}, so neither their selection nor their "
        "estimates can be trusted. Raise `partners`, or merge rare levels."
    )
    return [serious("hardly_sampled", text, weak)]
