"""Pictures of particular terms, of two models side by side, and of the chains."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes

from torchdyad.formula.screening import tables_of
from torchdyad.messages import InputError, unknown
from torchdyad.report.explanations import bandwidths
from torchdyad.report.style import COLOURS, ROW_INCHES, SIZE, axes_for, is_narrow, shortened, term_labels
from torchdyad.results import labels
from torchdyad.results.estimates import Estimates

_MOST_ROWS = 40
_MOST_TRACES = 10


def side_by_side(fits: Mapping[str, Estimates], ax: Axes | None = None) -> Axes:
    """The effects that any of these fits selects, with 95% intervals. The last sets the order."""
    names = compared(fits)
    ax = axes_for(ax, (SIZE[0], side_by_side_inches(fits)))
    terms = term_labels(list(fits.values())[-1], 28 if is_narrow(ax) else 40).loc[names]
    ax.axvline(0, color="#555555", linewidth=0.8)
    for k, (title, fit) in enumerate(fits.items()):
        table = fit.own_table().reindex(names)
        values = (
            table[["estimate", "ci_low", "ci_high"]]
            .mul(terms["step"], axis=0)
            .where(table["selected"].eq(True), axis=0)
        )
        y, colour = np.arange(len(names)) + 0.36 * ((len(fits) - 1) / 2 - k), ["#8A8A8A", *COLOURS][k % 8]
        ax.hlines(y, values["ci_low"], values["ci_high"], color=colour, linewidth=1.6)
        ax.plot(values["estimate"], y, "so^D"[k % 4], color=colour, markersize=4.5, label=shortened(title))
    ax.set_yticks(range(len(names)), terms["label"], fontsize=8.5, parse_math=False)
    cut = f"\n(the {_MOST_ROWS} best supported terms)" if len(names) == _MOST_ROWS else ""
    ax.set(
        ylim=(-0.7, max(len(names), 1) - 0.3),
        xlabel=f"{labels.words(fit).scale.capitalize()}, 95% interval{cut}",
    )
    ax.grid(color="#EBEBEB")
    for text in ax.legend(
        fontsize=8, frameon=False, loc="lower right", bbox_to_anchor=(1, 1), ncols=2 - is_narrow(ax)
    ).get_texts():
        text.set_parse_math(False)
    return ax


def compared(fits: Mapping[str, Estimates]) -> list[str]:
    """The best supported of the selected terms, from the least effect to the greatest."""
    last = list(fits.values())[-1]
    terms = term_labels(last)
    support = sum((fit.params / fit.bse).abs().reindex(terms.index).fillna(0) for fit in fits.values())
    chosen = terms.index[terms.index.isin([name for fit in fits.values() for name in fit.selected])]
    kept = support[chosen].nlargest(_MOST_ROWS).index  # type: ignore[index]
    return list((last.params[kept] * terms["step"][kept]).sort_values().index)


def side_by_side_inches(fits: Mapping[str, Estimates]) -> float:
    return 1.1 + 1.35 * ROW_INCHES * max(len(compared(fits)), 3)


def mixed_columns(fit: Estimates) -> list[str]:
    return list(dict.fromkeys(term.subject for term in fit.terms.entries if term.role == "mixing"))


def mixing(fit: Estimates, column: str | None = None, ax: Axes | None = None) -> Axes:
    """A heat map of the mixing terms of a column. A cell without a selected term is at the reference, 0."""
    if not (known := mixed_columns(fit)):
        raise InputError("This fit has no mixing terms. Name a column in `mixing`.")
    if (column := (column or known[0]).replace(":", ",")) not in known:
        raise unknown("column of mixing", column, known)
    terms = [term for term in fit.terms.entries if (term.role, term.subject) == ("mixing", column)]
    tables = tables_of(fit.graph)
    subjects = [part.subject for part in terms[0].factors]
    rows, columns = (list(tables[end].members(name)) for end, name in enumerate(subjects))
    values = np.zeros((len(rows), len(columns)))
    ordered = len(fit.network.roles) > 1
    for term, value in zip(terms, fit.params[[term.name for term in terms]], strict=True):
        i = rows.index(str(term.factors[0].level))
        j = columns.index(str(term.factors[1].level))
        values[i, j] = value
        if not ordered and subjects[0] == subjects[1]:
            values[j, i] = value
    ax = axes_for(ax, (5.6, SIZE[1]))
    reach = np.abs(values[np.isfinite(values)]).max(initial=0) or 1
    mesh = ax.pcolormesh(
        np.clip(values, -reach, reach),
        cmap="RdBu_r",
        vmin=-reach,
        vmax=reach,
        edgecolors="white",
        linewidth=0.5,
    )
    ax.figure.colorbar(mesh, ax=ax, label=labels.words(fit).scale.capitalize())
    for (i, j), value in np.ndenumerate(values) if values.size <= 100 else ():
        text = "?" if np.isnan(value) else f"{value:.1f}".replace("inf", "∞") if value else "0"
        ax.text(
            j + 0.5,
            i + 0.5,
            text,
            ha="center",
            va="center",
            fontsize=8,
            color="white" if abs(value) > 0.6 * reach else "black",
        )
    size = min(8.5, 200 / max(values.shape))
    ax.set_xticks(
        np.arange(len(columns)) + 0.5,
        [shortened(each, 18) for each in columns],
        fontsize=size,
        rotation=45,
        ha="right",
        parse_math=False,
    )
    ax.set_yticks(
        np.arange(len(rows)) + 0.5, [shortened(each, 18) for each in rows], fontsize=size, parse_math=False
    )
    ax.invert_yaxis()
    ax.set_ylabel("From " * ordered + shortened(subjects[0]), parse_math=False)
    ax.set_xlabel("To " * ordered + shortened(subjects[1]), parse_math=False)
    return ax


def alike(fit: Estimates, column: str, ax: Axes | None = None) -> Axes:
    """What "alike" means for a number: its similarity against the difference, in its own unit."""
    if column not in (widths := bandwidths(fit)):
        raise unknown("column with a Gaussian similarity", column, widths)
    ax = axes_for(ax, (3.6, 2.2))
    gaps = np.linspace(0, 2.5, 60)
    ax.plot(gaps * widths[column], np.exp(-(gaps**2)), color=COLOURS[0])
    ax.plot([widths[column]] * 2, [0, np.exp(-1)], ":", color="#555555")
    ax.annotate(
        f"bandwidth {widths[column]:.3g}",
        (widths[column], np.exp(-1)),
        (5, 3),
        textcoords="offset points",
        fontsize=9,
    )
    ax.set(xlim=(0, 2.5 * widths[column]), ylim=(0, 1.05), yticks=(0, 0.5, 1), ylabel="Similarity")
    ax.locator_params("x", nbins=4)
    ax.set_xlabel(f"Difference in {shortened(column, 24)}", parse_math=False)
    return ax


def varying(fit: Estimates, term: str | None = None, ax: Axes | None = None) -> Axes:
    """A forest plot of a term's effect in each block or wave, and their mean. By default the first term's."""
    table = fit.varying
    names = list(table.index.unique("term"))
    if (term := term or names[0]) not in names:
        raise unknown("varying term", term, names)
    table = table.loc[term]
    if fit.terms.departures[term].subject == "block":
        table = table.sort_values("estimate")
    ax = axes_for(ax, (5.6, varying_inches(len(table))))
    rows = np.arange(len(table))
    (low, high) = fit.conf_int().loc[term]
    ax.axvspan(low, high, color=COLOURS[1], alpha=0.15, linewidth=0)
    ax.axvline(fit.params[term], color=COLOURS[1], linewidth=1)
    ax.axvline(0, color="#555555", linewidth=0.8)
    ax.hlines(rows, table["ci_low"], table["ci_high"], color=COLOURS[0], linewidth=1)
    ax.plot(table["estimate"], rows, "o", color=COLOURS[0], markersize=3.5)
    named = slice(None, None, 1 + len(table) // 61)
    ax.set_yticks(rows[named], [shortened(name, 20) for name in table.index[named]], parse_math=False, size=7)
    ax.set_ylim(len(table) - 0.3, -0.7)
    ax.set_ylabel(fit.terms.departures[term].subject.capitalize())
    ax.set_xlabel(f"{shortened(term, 34)} ({labels.words(fit).scale})", parse_math=False)
    return ax


def varying_inches(groups: int) -> float:
    """The height that a forest plot of so many groups needs."""
    return 1.4 + 0.12 * min(groups, 60)


def chains(fit: Estimates, ax: Axes | None = None) -> Axes:
    """For an MLE by MCMC, the last draws of each statistic along each chain, around its observed value."""
    if (trace := fit.estimate.trace) is None:
        raise InputError("This fit has no chains. They come with an MLE by MCMC: see `estimate`.")
    ax = axes_for(ax, chains_size(fit))
    names = fit.params.index[fit.mc_error.notna()]
    # The terms that depend on other ties come last, and mix the most slowly.
    trace = trace[..., -_MOST_TRACES:]
    names = names[-_MOST_TRACES:]
    values = trace / np.maximum(trace.std((0, 1)), 1e-12) / 7 - np.arange(len(names))
    for k, chain in enumerate(values):
        ax.plot(chain, color=COLOURS[k % 7], linewidth=0.5, alpha=0.8)
    ax.hlines(-np.arange(len(names)), 0, trace.shape[1] - 1, color="black", linewidth=0.8, zorder=3)
    ax.set_yticks(
        -np.arange(len(names)), [shortened(name, 24) for name in names], fontsize=8.5, parse_math=False
    )
    ax.set(xlabel="Draws (black: the observed value)", xlim=(0, trace.shape[1] - 1))
    return ax


def chains_size(fit: Estimates, width: float = SIZE[0]) -> tuple[float, float]:
    return width, 0.9 + 0.5 * min(len(fit.selected), _MOST_TRACES)
