"""The few sentences beside the main table: what is real, what vanished, and what the model still misses."""

import pandas as pd

from torchdyad.checks.review import Review
from torchdyad.messages import listing
from torchdyad.report import explanations, tables
from torchdyad.report.summary import near_ties
from torchdyad.results import labels

_SYMPTOMS = {
    "random_effects": (
        "Nodes differ in their numbers of ties far more than their attributes explain, so some of these "
        "terms may be spurious. They were not checked under random node effects."
    ),
    "block_effects": (
        "Blocks differ in their numbers of ties more than the model allows, so terms of whole blocks may be "
        "spurious. They were not checked under random intercepts."
    ),
    "latent": (
        "Ties cluster, and groups that no column records may be a cause. They were not checked for by latent "
        "positions."
    ),
    "closure": (
        "Friends of friends are tied far more often than the model allows, so homophily may be overstated. "
        "It was not checked under closure."
    ),
}


def source(review: Review) -> str:
    """Which figures the answer has."""
    lead = review.lead
    if labels.is_shrunken(lead):
        return "These figures are shrunken towards zero, as the selected terms could not be refitted."
    how = (
        f"estimates by {labels.estimator(lead)}"
        if lead.lam == 0
        else "from the refit: the selected terms, estimated again without the penalty"
    )
    why = ", as nodes differ in their numbers of ties far more than their attributes explain"
    sentences = [f"These figures are {how}."]
    if found := lead._choice.effects:
        sentences.append(
            f"The model has {'fixed' if found.fixed else 'random'} node effects{why * review.overdispersed}."
        )
    if lead.network.latent is not None:
        sentences.append("Each node has a latent position, for groups that no column records.")
    if lead._choice.blocks:
        sentences.append("Each block has a random intercept.")
    if labels.has_closure(lead):
        closed = any(
            term.role == "dependence" and term.name in lead.selected for term in lead._model.terms.entries
        )
        sentences.append(
            "It allows for closure." if closed else "Closure was a candidate, and was not selected."
        )
    errors = {"dyadic": "allow for dyads that share a node", "block": "are clustered by block"}
    errors |= {"robust": "allow for any variance of a tie", "pair": "are clustered by pair"}
    if lead._choice.cov_type in errors:
        sentences.append(f"The errors {errors[lead._choice.cov_type]}.")
    return " ".join(sentences)


def skipped(review: Review) -> list[str]:
    """A sentence on each check that was not made."""
    return [
        f"The check with {option}=True was not made. {why}."
        if why.startswith("It failed")
        else f"{_SYMPTOMS[option]} {why}."
        for option, why in review.skipped.items()
    ]


def verdict(review: Review, checks: pd.DataFrame | None = None) -> list[str]:
    """``checks`` is the goodness of fit of the checked model."""
    first, lead, standing = review.first, review.lead, tables.standing(review)
    standing = {
        name: word
        for name, word in standing.items()
        if name.rpartition(":")[2] != "edges" and not name.endswith(".decay")
    }
    groups = {
        "yes": f"{'After the checks, the' if review.compares else 'The'} 95% interval excludes zero for",
        "reversed": "It also does for these, whose sign the checks reverse",
        "unclear": "Not established, as the interval holds zero or there is none",
        "no": "Vanished under the checks, and so perhaps spurious",
    }
    sentences = [
        f"{words}: {listing(names, 15)}."
        for word, words in groups.items()
        if (names := [name for name, each in standing.items() if each == word])
    ]
    if new := [name for name in standing if name in first.params and name not in first.selected]:
        sentences.append(f"Selected only under the checks: {listing(new, 15)}.")
    sentences += skipped(review)
    if checks is not None:
        missed = [name for name in checks.index.unique("statistic") if explanations.is_misfit(checks, name)]
        sentences += [f"In networks drawn from it, the model still misses: {listing(missed, 8)}."] * bool(
            missed
        )
    return [*sentences, *filter(None, [near_ties(lead)])]
