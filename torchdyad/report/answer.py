"""The few sentences beside the main table: what is real, what vanished, and what the model still misses."""

import numpy as np
import pandas as pd

from torchdyad.checks.review import Review
from torchdyad.messages import count, has_code, joined, listing
from torchdyad.report import findings, tables
from torchdyad.report.summary import near_ties
from torchdyad.results import labels
from torchdyad.results.goodness import is_misfit

_ERRORS = {
    "dyadic": "allow for dyads that share a node",
    "block": "are clustered by block",
    "robust": "allow for any variance of a tie",
    "pair": "are clustered by pair",
}


def source(review: Review) -> str:
    """Which figures the answer has."""
    lead = review.lead
    if labels.is_shrunken(lead):
        return "These figures are shrunken towards zero, as the selected terms could not be refitted."
    if lead is not review.checked:
        sentences = [
            "These figures are of the selected terms, estimated again on all who have their columns."
        ]
    elif lead.lam == 0:
        sentences = [f"These figures are estimates by {labels.estimator(lead)}."]
    else:
        sentences = [
            "These figures are from the refit: the selected terms, estimated again without the penalty."
        ]
    if effects := lead.specification.effects:
        sentences.append(f"The model has {joined(effect.title for effect in effects)}.")
    if review.second and has_code(review.first.notices, "degrees_vary"):
        sentences.append("Nodes differ in their numbers of ties far more than their attributes explain.")
    if lead.specification.has_closure:
        selected = (lead.terms.dependent & lead.estimate.support).any()
        sentences.append(
            "The model allows for closure." if selected else "Closure was a candidate, and was not selected."
        )
    if lead.estimate.cov_type in _ERRORS:
        sentences.append(f"The errors {_ERRORS[lead.estimate.cov_type]}.")
    return " ".join(sentences)


def focus(review: Review) -> list[str]:
    """For each term that the user came to test: what the quoted model says of it, and each earlier one."""
    checked = review.checked
    lead = review.lead
    earlier = [review.first, *(wider for _, wider in review.made)]
    if lead is checked:
        earlier = earlier[:-1]
    sentences = []
    for k in np.flatnonzero(checked.terms.meant_by(checked.settings.get("focus", ()), "focus")):
        term = checked.terms.entries[k]
        if term.name not in lead.selected:
            sentences.append(f"{term.name}: the data cannot tell this effect, so it has no estimate.")
            continue
        sentence = (
            f"{term.name}: {findings.sentence(lead, lead.terms.entries[lead.names.get_loc(term.name)])}"
        )
        before = [
            f"with {labels.model(fit)}, {findings.interval(fit, term)}"
            for fit in earlier
            if fit.bse.get(term.name, 0) > 0
        ]
        sentences.append(f"{sentence} In the models before it: {'; '.join(before)}." if before else sentence)
    return sentences


def verdict(review: Review, goodness: pd.DataFrame | None = None) -> list[str]:
    """What holds up and what does not, given any ``goodness`` of fit of the checked model."""
    first = review.first
    lead = review.lead
    baselines = {term.name for term in review.checked.terms.entries if term.role in ("edges", "decay")}
    standing = {name: word for name, word in tables.standing(review).items() if name not in baselines}
    openings = {
        "yes": f"{'After the checks, the' if review.compares else 'The'} 95% interval excludes zero for",
        "reversed": "It also does for these, whose sign the checks reverse",
        "unclear": "Not established, as the interval holds zero or there is none",
        "no": "Vanished under the checks, and so perhaps spurious",
    }
    sentences = []
    for word, opening in openings.items():
        if names := [name for name in standing if standing[name] == word]:
            sentences.append(f"{opening}: {listing(names, 15)}.")
    if new := [name for name in standing if name in first.names and name not in first.selected]:
        sentences.append(f"Selected only under the checks: {listing(new, 15)}.")
    sentences += [each.effect.sentence(each) for each in lead.estimate.effects if each.p_value is not None]
    sentences += [skipped.notice for skipped in review.skipped.values()]
    if goodness is not None:
        missed = [name for name in goodness.index.unique("statistic") if is_misfit(goodness.loc[name])]
        if missed:
            sentences.append(f"In networks drawn from it, the model still misses: {listing(missed, 8)}.")
        if "caveat" in goodness.attrs:
            sentences.append(goodness.attrs["caveat"])
    if doubts := near_ties(review.checked):
        sentences.append(doubts)
    return sentences


def by_nbic(review: Review) -> list[str]:
    """A line on what the paper's criterion chooses on the first fit's path, if there is a choice."""
    path = review.fit.estimate.path
    if len(path.table) < 2 or "nbic" not in path.criteria:
        return []
    names = review.fit.names[path.support(path.best_row("nbic"))]
    return [f"On the first fit's path, NBIC selects {count(len(names), 'term')}: {listing(names, 8)}."]
