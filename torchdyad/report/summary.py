"""A fit in words: the printed summary, and the findings as sentences."""

import html
import math
import textwrap
from collections.abc import Iterable

from torchdyad.inference.estimates import Estimates
from torchdyad.messages import count, listing
from torchdyad.report import tables
from torchdyad.report.grid import Grid
from torchdyad.terms import effects, similarity
from torchdyad.terms.terms import Term
from torchdyad.training.knots import RIVALRY


class Summary(str):
    """Text that shows as itself at a prompt, and as tables in a notebook."""

    page: str

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self.page


def overview(fit: Estimates) -> list[str]:
    """What was fitted, and how."""
    network, dyads, choice = fit.network, fit.dyads, fit._choice
    kind = "Two-mode" if network.two_mode else "Directed" if network.directed else "Undirected"
    size = network.size.replace(" directed tie", " tie").replace(" undirected tie", " tie")
    chosen = f"{fit.criterion.upper()} selects" if fit.criterion and len(fit.path) > 1 else "Selected:"
    estimates = "refitted without penalty" if choice.refit else "shrunken"
    errors = {"dyadic": "dyadic-robust", "block": "clustered by block", "model": "model-based"}[
        choice.cov_type
    ]
    errors += ", with the node effects integrated out" * bool(choice.effects)
    lines = [f"{kind} network: {size}, {count(network.n_dyads, 'dyad')}."]
    if fit.lam == 0:
        lines.append(
            f"Maximum likelihood with {count(len(fit.selected), 'term')}. Standard errors are {errors}."
        )
    else:
        lines.append(
            f"{chosen} {len(fit.selected)} of {count(len(fit.params), 'term')} at λ = {fit.lam:.4g}. "
            f"Estimates are {estimates}; standard errors are {errors}."
        )
    lines[-1] += f" Log-likelihood {fit.llf:,.2f}."
    if choice.mc_error is not None:
        lines.append(
            f"This fit is sampled: all ties count, and about {fit.settings['partners']:,} partners of each "
            "node stand for its other dyads. The standard errors include the error of that sample."
        )
    if choice.effects:
        lines.append(choice.effects.sentence())
    if "learning" in dyads:
        rest = "the same" if fit.settings["learn_share"] == 1 else f"{dyads['selection']:,} others"
        lines.append(
            f"{count(dyads['learning'], 'dyad')} trained {listing(fit._path.learned)}; "
            f"{rest} gave the selection and the standard errors."
        )
    if fit.held_out:
        scores = fit.held_out
        lines.append(
            f"On {dyads['holdout']:,} held-out dyads: log-likelihood {scores['loglik']:,.2f}, "
            f"average precision {scores['average_precision']:.3f}."
        )
    return lines


def in_doubt(fit: Estimates) -> str:
    """A sentence on the terms that the chosen model's rivals add or drop, if it has any."""
    rivals = fit.rivals()
    parts = [
        f"{listing(names, 12)} ({state})"
        for column, state in (("dropped", "selected"), ("added", "not selected"))
        if (names := dict.fromkeys(name for names in rivals[column] for name in names))
    ]
    score = "scores" if len(rivals) == 1 else "score"
    others = (
        f"{count(len(rivals), 'other model')} {score} within {RIVALRY:g} of the best {fit.criterion.upper()}"
    )
    return f"In doubt, as {others}: {'; '.join(parts)}." if parts else ""


def summarize(fit: Estimates) -> Summary:
    idle = [name for name in fit.params.index if name not in fit.selected]
    blocks: list[list[str] | Grid] = [overview(fit), tables.effects(fit)]
    blocks += [[f"Not selected: {listing(idle, 12)}."]] if idle else []
    blocks += [[doubt]] if (doubt := in_doubt(fit)) else []
    blocks += [tables.choices(fit)]
    blocks += [[f"Notice: {notice}" for notice in fit.notices]] if fit.notices else []

    def wrapped(lines: Iterable[str]) -> str:
        return "\n".join(
            textwrap.fill(line, 110, subsequent_indent="  ", break_on_hyphens=False, break_long_words=False)
            for line in lines
        )

    summary = Summary(
        "\n\n".join(repr(block) if isinstance(block, Grid) else wrapped(block) for block in blocks)
    )
    parts = (
        block._repr_html_() if isinstance(block, Grid) else f"<p>{'<br>'.join(map(html.escape, block))}</p>"
        for block in blocks
    )
    summary.page = f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'
    return summary


def by_support(fit: Estimates) -> list[Term]:
    """The selected effects, the best supported first."""
    sizes, selected = (fit.params / fit.bse).abs().fillna(0), set(fit.selected) - {"edges"}
    return sorted(
        (term for term in fit._model.terms.entries if term.name in selected),
        key=lambda term: -sizes[term.name],
    )


def findings(fit: Estimates) -> list[str]:
    """A sentence for each selected effect."""
    table, sentences = fit.table(), []
    for term in by_support(fit):
        row = table.loc[term.name]
        cause, outcome, step = _contrast(fit, term)
        if math.isnan(row["estimate"]):
            sentences.append(f"{cause} has an effect on the odds of {outcome} that the data do not tell.")
        elif math.isnan(row["std_error"]):
            sentences.append(
                f"{cause} {'raises' if row['estimate'] > 0 else 'lowers'} the odds of {outcome}, "
                "but the data do not tell by how much."
            )
        else:
            ratio, low, high = _ratios([step * row[name] for name in ("estimate", "ci_low", "ci_high")])
            sentences.append(
                f"{cause} multiplies the odds of {outcome} by {ratio} (95% interval {low} to {high})."
            )
    return sentences


def _ratios(logits: list[float]) -> list[str]:
    """Odds ratios, all with the decimals that suit the first."""
    ratios = [math.exp(min(logit, 700)) for logit in logits]
    decimals = 0 if ratios[0] >= 10 else 1 if ratios[0] >= 2 else 2
    return [
        f"{ratio:,.{decimals}f}" if 5 * 0.1**decimals <= ratio < 1e9 else f"{ratio:#.2g}" for ratio in ratios
    ]


def _contrast(fit: Estimates, term: Term) -> tuple[str, str, float]:
    """The change that a sentence speaks of, what it acts on, and its size in the term's unit."""
    subject, level, part = term.subject, term.level, fit._model.terms.part(term)
    step, amount = term.step, f"{term.step:,.10g}"
    if term.role == "reciprocity":
        return "A tie in one direction", "a tie back", 1
    if part is None:
        return f"An increase of {amount} in {subject}", "a tie", step
    module = part[1]
    if term.role == "homophily":
        if isinstance(module, similarity.MatchLevel):
            return f"Both having {subject} '{level}'", "a tie", 1
        if isinstance(module, similarity.Match):
            return (
                f"Sharing the same {subject}"
                if level is None
                else f"Agreeing on '{level}' (both have it, or neither)",
                "a tie",
                1,
            )
        if isinstance(module, similarity.AbsoluteDifference):
            return f"A gap in {subject} that is wider by {amount}", "a tie", step
        if isinstance(module, similarity.GaussianKernel | similarity.Jaccard):
            return f"Being alike in {subject}, rather than far apart,", "a tie", 1
        return f"An increase of {amount} in the similarity of {subject}", "a tie", step
    outcome = {"sender": "sending a tie", "receiver": "receiving a tie", "activity": "each of a node's ties"}[
        term.role
    ]
    if level is not None:
        return (
            f"Having '{level}'"
            if term.reference is None
            else f"Having {subject} '{level}' rather than '{term.reference}'",
            outcome,
            1,
        )
    what = (
        subject
        if isinstance(module, effects.Value)
        else f"the {'norm' if isinstance(module, effects.Norm) else 'score'} of {subject}"
    )
    return f"An increase of {amount} in {what}", outcome, step
