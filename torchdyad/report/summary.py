"""A fit in words: the printed summary."""

import html
from collections.abc import Callable
from dataclasses import replace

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
    """What was fitted, and how."""
    network, dyads, choice = fit.network, fit.dyads, fit._choice
    kind = "Two-mode" if network.two_mode else "Directed" if network.directed else "Undirected"
    size = network.size.replace(" directed tie", " tie").replace(" undirected tie", " tie")
    chosen = f"{fit.criterion.upper()} selects" if fit.criterion and len(fit.path) > 1 else "Selected:"
    how, errors = labels.estimator(fit), labels.errors(fit)
    lines = [
        f"{kind} network: {size}, "
        f"{count(fit._network.n_dyads, 'dyad')}{' in its steps' * bool(network.panel)}."
    ]
    if fit.lam == 0:
        how = how.partition(",")[0]
        lines.append(
            f"{how[0].upper()}{how[1:]} with {count(len(fit.selected), 'term')}. Standard errors are "
            f"{errors}."
        )
    else:
        plain = "refitted without penalty" if choice.refit else "shrunken"
        lines.append(
            f"{chosen} {len(fit.selected)} of {count(len(fit.params), 'term')} at λ = {fit.lam:.4g}. "
            f"Estimates are {plain if fit.method == 'exact' and fit._model.family.binary else f'by {how}'}; "
            f"standard errors are {errors}."
        )
    if fit._path.dispersion:
        lines[-1] += f" The dispersion is {fit.dispersion:.3g}."
    elif network.latent is not None:
        lines.append(f"Each node has a latent position in {count(network.latent.shape[1], 'dimension')}.")
    elif loglik := labels.loglik(fit):
        lines[-1] += f" Log-likelihood {loglik}." + f" AIC {fit.aic:,.1f}, BIC {fit.bic:,.1f}." * (
            not labels.is_shrunken(fit)
        )
    if labels.is_sampled(fit):
        lines.append(
            f"This fit is sampled: all ties count, and about {fit.settings['partners']:,} partners of each "
            "node stand for its other dyads. The standard errors include the error of that sample."
        )
    lines += [each.sentence() for each in (choice.effects, choice.blocks) if each]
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
    """``spelt`` respells the advice in the notices."""
    shown = set(tables.shown(fit))
    absorbed = fit._model.terms.intercepts * bool(fit._model.terms.absorbed)
    idle = [name for name in fit.params.index[absorbed == 0] if name not in shown]
    blocks: list[list[str] | Grid] = [overview(fit), *[replace(tables.effects(fit), note="")] * table]
    blocks += [tables.changes(fit)] if fit.network.panel else []
    blocks += [[f"Not selected: {listing(idle, 12)}."]] if idle else []
    blocks += [[ties]] if (ties := near_ties(fit)) else []
    blocks += [tables.choices(fit)] * (fit.lam > 0 or fit.method == "exact")
    blocks += [[f"Notice: {spelt(notice)}" for notice in fit.notices]] if fit.notices else []
    summary = Summary(
        "\n\n".join(block.text() if isinstance(block, Grid) else wrapped(block, "  ") for block in blocks)
    )
    parts = (
        block._repr_html_() if isinstance(block, Grid) else f"<p>{'<br>'.join(map(html.escape, block))}</p>"
        for block in blocks
    )
    summary.page = f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'
    return summary
