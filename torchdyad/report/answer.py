"""The few sentences beside the main table: what is real, what vanished, and what the model still misses."""

import pandas as pd

from torchdyad.checks.review import Review
from torchdyad.messages import has_code, joined, listing
from torchdyad.report import tables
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
    if lead.lam == 0:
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
            "It allows for closure." if selected else "Closure was a candidate, and was not selected."
        )
    if lead.estimate.cov_type in _ERRORS:
        sentences.append(f"The errors {_ERRORS[lead.estimate.cov_type]}.")
    return " ".join(sentences)


def verdict(review: Review, goodness: pd.DataFrame | None = None) -> list[str]:
    """What holds up and what does not, given any ``goodness`` of fit of the checked model."""
    first, lead = review.first, review.lead
    baselines = {term.name for term in lead.terms.entries if term.role in ("edges", "decay")}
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
    sentences += [skipped.notice for skipped in review.skipped.values()]
    if goodness is not None:
        missed = [name for name in goodness.index.unique("statistic") if is_misfit(goodness.loc[name])]
        if missed:
            sentences.append(f"In networks drawn from it, the model still misses: {listing(missed, 8)}.")
        if "caveat" in goodness.attrs:
            sentences.append(goodness.attrs["caveat"])
    if doubts := near_ties(lead):
        sentences.append(doubts)
    return sentences
