"""A fit in words: the printed summary."""

import html
import math
from collections.abc import Callable
from dataclasses import replace

from torchdyad.data.sample import in_words
from torchdyad.messages import count, listing, printable, wrapped
from torchdyad.report import tables
from torchdyad.report.grid import Grid
from torchdyad.results import labels
from torchdyad.results.estimates import Estimates
from torchdyad.training.knots import RIVALRY


class Summary(str):
    """Text that shows as itself at a prompt, and as tables in a notebook."""

    page: str

    def __str__(self) -> str:
        return printable(str.__str__(self))

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return self.page


def overview(fit: Estimates) -> list[str]:
    """What was fitted, and how: a line on the network, one on the estimator, and then any details."""
    dyads = fit.dyads
    lines = [_network_line(fit), _estimator_line(fit)]
    if fit.estimate.sampled:
        lines.append(
            f"This fit is sampled: all ties count, and about {fit.settings['partners']:,} partners of each "
            "node stand for its other dyads. The standard errors include the error of that sample."
        )
    lines += [fitted.effect.sentence(fitted) for fitted in fit.estimate.effects]
    if "learning" in dyads:
        rest = "the same" if fit.settings["learn_share"] == 1 else f"{dyads['selection']:,} others"
        lines.append(
            f"{count(dyads['learning'], 'dyad')} trained {listing(fit.estimate.path.learned)}; "
            f"{rest} gave the selection and the standard errors."
        )
    return lines + held_out_lines(fit)


def held_out_lines(fit: Estimates) -> list[str]:
    """A line on how well the fit predicts what was kept from it, if anything was."""
    scores = fit.held_out
    if not scores:
        return []
    unit = "dyads" if "dyads" in scores else "pairs"
    auc = f", AUC {scores['auc']:.3f}" if "auc" in scores else ""
    return [
        f"On {scores[unit]:,} held-out {unit}: log-likelihood {scores['loglik']:,.2f}, "
        f"average precision {scores['average_precision']:.3f}{auc}."
    ]


def _network_line(fit: Estimates) -> str:
    network = fit.network
    kind = "Directed" if network.directed else "Undirected"
    if network.two_mode:
        kind = "Two-mode"
    size = in_words(fit.graph).replace(" directed tie", " tie").replace(" undirected tie", " tie")
    where = " in its steps" if network.panel else ""
    return f"{kind} network: {size}, {count(fit.graph.n_dyads, 'dyad')}{where}."


def _estimator_line(fit: Estimates) -> str:
    """Which terms were selected, how they were estimated, and the measures of fit."""
    errors = labels.errors(fit)
    if fit.lam == 0:
        name = fit.estimate.method.name
        line = (
            f"{name[0].upper()}{name[1:]} with {count(len(fit.selected), 'term')}. Standard errors are "
            f"{errors}."
        )
    else:
        chosen = f"{fit.criterion.upper()} selects" if fit.criterion and len(fit.path) > 1 else "Selected:"
        how = f"by {labels.estimator(fit)}"
        if fit.method == "exact" and fit.family.binary:
            how = "refitted without penalty" if fit.estimate.refit else "shrunken"
        line = (
            f"{chosen} {len(fit.selected)} of {count(len(fit.names), 'term')} at λ = {fit.lam:.4g}. "
            f"Estimates are {how}; standard errors are {errors}."
        )
    if not fit.family.binary:
        return f"{line} The dispersion is {fit.dispersion:.3g}."
    if not labels.loglik(fit) or math.isnan(fit.bic):
        return line
    line += f" Log-likelihood {labels.loglik(fit)}."
    if labels.is_shrunken(fit):
        return line
    return f"{line} AIC {fit.aic:,.1f}, BIC {fit.bic:,.1f}."


def near_ties(fit: Estimates) -> str:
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


def summarize(fit: Estimates, spelt: Callable[[str], str] = str, table: bool = True) -> Summary:
    """A fit as text, with its ``table`` or without. ``spelt`` respells the advice in the notices."""
    shown = set(tables.shown(fit))
    absorbed = fit.terms.intercepts * bool(fit.terms.absorbed)
    idle = [name for name in fit.params.index[(absorbed == 0) & ~fit.terms.offsets] if name not in shown]
    blocks: list[list[str] | Grid] = [overview(fit)]
    if table:
        blocks.append(replace(tables.effects(fit), note=""))
    if fit.network.panel:
        blocks.append(tables.changes(fit))
    if idle:
        blocks.append([f"Not selected: {listing(idle, 12)}."])
    if doubts := near_ties(fit):
        blocks.append([doubts])
    if fit.lam > 0 or fit.method == "exact":
        blocks.append(tables.choices(fit))
    if fit.notices:
        blocks.append([f"Notice: {spelt(notice)}" for notice in fit.notices])
    summary = Summary(
        "\n\n".join(block.text() if isinstance(block, Grid) else wrapped(block, "  ") for block in blocks)
    )
    parts = (
        block._repr_html_() if isinstance(block, Grid) else f"<p>{'<br>'.join(map(html.escape, block))}</p>"
        for block in blocks
    )
    summary.page = f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'
    return summary
