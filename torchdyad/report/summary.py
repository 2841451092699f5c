"""A fit in words: the printed summary."""

import html
import textwrap
from collections.abc import Callable, Iterable

from torchdyad.inference.estimates import Estimates
from torchdyad.messages import count, listing
from torchdyad.report import tables
from torchdyad.report.grid import Grid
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


def summarize(fit: Estimates, spelt: Callable[[str], str] = str) -> Summary:
    """``spelt`` respells the advice in the notices."""
    shown = set(tables.shown(fit))
    idle = [name for name in fit.params.index if name not in shown]
    blocks: list[list[str] | Grid] = [overview(fit), tables.effects(fit)]
    blocks += [[f"Not selected: {listing(idle, 12)}."]] if idle else []
    blocks += [[ties]] if (ties := near_ties(fit)) else []
    blocks += [tables.choices(fit)]
    blocks += [[f"Notice: {spelt(notice)}" for notice in fit.notices]] if fit.notices else []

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
