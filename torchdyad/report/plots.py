"""Pictures of a fit, with matplotlib."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, StrMethodFormatter

from torchdyad.messages import InputError, unknown
from torchdyad.report.style import (
    COLOURS,
    GREY,
    LINE_STYLES,
    ROLE_MARKS,
    ROW_INCHES,
    SIZE,
    axes_for,
    inches_of,
    is_narrow,
    put_legend,
    shortened,
    term_labels,
)
from torchdyad.results import labels
from torchdyad.results.estimates import Estimates
from torchdyad.results.predicting import fitted_sizes

_LISTED = ("mixing", "changes")


def effects(fit: Estimates, ax: Axes | None = None, alpha: float = 0.05) -> Axes:
    """The selected effects with their intervals.

    New axes hold them all; given ones, the best supported that fit.
    """
    ax = axes_for(ax, effects_size(fit))
    terms = term_labels(fit, 28 if is_narrow(ax) else 46)
    table = fit.own_table(alpha).join(terms, how="inner").query("selected")
    total = len(table)
    room = max(3, int((inches_of(ax) - 0.9) / ROW_INCHES))
    table = table.loc[table["z"].abs().fillna(0).sort_values(ascending=False).index[:room]]
    columns = ["estimate", "ci_low", "ci_high"]
    table[columns] = table[columns].mul(table["step"], axis=0)
    table = table.sort_values("estimate").reset_index()
    ax.axvline(0, color="#555555", linewidth=0.8)
    for y, row in table.iterrows():
        colour, marker = ROLE_MARKS[row["role"]]
        ax.plot(row[["ci_low", "ci_high"]].astype(float), [y, y], color=colour, linewidth=1.6)
        if np.isfinite(row["estimate"]):
            ax.plot(
                row["estimate"],
                y,
                marker,
                color=colour,
                markersize=5,
                markerfacecolor=colour if row["std_error"] > 0 else "white",
            )
        else:
            ax.annotate(
                f"{row['estimate']:+}".replace("inf", "∞").replace("+nan", "not identified"),
                (0, y),
                (4, 0),
                textcoords="offset points",
                va="center",
                color=colour,
            )
    if table.empty:
        ax.text(
            0.5, 0.5, "No effect is selected", ha="center", transform=ax.transAxes, backgroundcolor="white"
        )
    ax.set_yticks(range(len(table)), table["label"], fontsize=8.5, parse_math=False)
    ax.set_ylim(-0.7, max(len(table), 1) - 0.3)
    ax.grid(color="#EBEBEB")
    ax.tick_params(axis="x", labeltop=len(table) > 30)
    notes = ([f"the {len(table)} best supported of {total}"] if len(table) < total else []) + (
        (["hollow: no interval"]) if table["std_error"].isna().any() else []
    )
    ax.set_xlabel(
        f"{labels.words(fit).scale.capitalize()}, {100 * (1 - alpha):g}% interval"
        + "".join(f"\n({note})" for note in notes)
    )
    return ax


def effects_size(fit: Estimates) -> tuple[float, float]:
    return SIZE[0], 1.0 + ROW_INCHES * max(len(fit.selected), 4)


def paths(fit: Estimates, ax: Axes | None = None, named: int = 12) -> Axes:
    """Each estimate against λ.

    The ``named`` best supported effects of the chosen model get a colour and a name.
    """
    ax = axes_for(ax, SIZE)
    terms = term_labels(fit)
    path = _drawable(fit)
    values = fit.path_params.loc[path.index, terms.index] * terms["step"]
    support = fit.own_table().loc[terms.index].query("selected")["z"].abs().fillna(0)
    chosen = values.iloc[-1][support.nlargest(named).index].sort_values(ascending=False).index
    others = values.drop(columns=chosen)
    if others.shape[1]:
        ax.plot(path["lambda"], others, color=GREY, linewidth=0.7)
    lines = [
        ax.plot(path["lambda"], values[name], color=COLOURS[k % 6], linestyle=LINE_STYLES[k // 6 % 4])[0]
        for k, name in enumerate(chosen)
    ]
    if lines:
        put_legend(ax, lines, list(terms["label"][chosen]))
    _lambda_axis(ax, fit)
    ax.set_ylabel(labels.words(fit).scale.capitalize())
    return ax


def criteria(fit: Estimates, ax: Axes | None = None) -> Axes:
    """Each criterion's excess over its own minimum against λ, with a dot at that minimum."""
    ax = axes_for(ax, (SIZE[0], 3.4))
    path = _drawable(fit)
    for k, name in enumerate(fit.estimate.path.criteria):
        best = fit.path.iloc[fit.estimate.path.best_row(name)]
        label = f"{name.upper()}: {best['df']} term{'s' * int(best['df'] != 1)}"
        ax.plot(
            path["lambda"][path[name].notna()],
            path[name].dropna() - best[name],
            color=COLOURS[k % 7],
            linestyle=LINE_STYLES[k % 4],
            label=label,
        )
        if best["lambda"] > 0:
            ax.plot(
                best["lambda"], 0, "o", color=COLOURS[k % 7], markersize=max(9 - 1.7 * k, 2), clip_on=False
            )
    ax.set_yscale("symlog", linthresh=1, linscale=0.5)
    ax.yaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    ax.set_ylim(bottom=-0.2)
    put_legend(ax, *ax.get_legend_handles_labels())
    _lambda_axis(ax, fit)
    ax.set_ylabel("Excess over the minimum")
    return ax


def gof(table: pd.DataFrame, statistic: str = "shared partners", ax: Axes | None = None) -> Axes:
    """One statistic of ``fit.gof()``: the observed counts as dots, on the simulations' mean and 95% range."""
    if statistic not in (known := table.index.unique("statistic")):
        raise unknown("statistic", statistic, known)
    rows = table.loc[statistic]
    ax = axes_for(ax, gof_size(table, statistic))
    places = np.arange(len(rows))
    ax.use_sticky_edges = False
    if statistic.startswith(_LISTED):
        ax.barh(places, rows["high"] - rows["low"], 0.7, rows["low"], color="#BBD9EC", label="simulated, 95%")
        ax.plot(rows["mean"], places, "|", color=COLOURS[0])
        ax.plot(rows["observed"], places, "o", color="black", markersize=3.5, label="observed")
        ax.set_yticks(places, [shortened(value, 34) for value in rows.index], fontsize=8, parse_math=False)
        ax.set(ylim=(len(rows) - 0.4, -0.6), xlabel="ties")
    else:
        ax.bar(places, rows["high"] - rows["low"], 0.8, rows["low"], color="#BBD9EC", label="simulated, 95%")
        ax.plot(places, rows["mean"], "_", color=COLOURS[0], markersize=min(8, 200 / len(rows)))
        ax.plot(
            places,
            rows["observed"],
            "o",
            color="black",
            markersize=3.5 if len(rows) < 50 else 1.8,
            label="observed",
        )
        if isinstance(rows.index[0], str):
            ax.set_xticks(places, rows.index, fontsize=8, rotation=90 * (len(rows) > 2))
        else:
            ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        of_ties = statistic == "shared partners" and "degree of sources" not in known
        ax.set_ylabel("nodes" if "degree" in statistic else "ties" if of_ties else "pairs")
    ax.legend(
        fontsize=7.5,
        frameon=False,
        loc="upper center",
        bbox_to_anchor=(0.5, 1.0),
        ncols=2,
        borderaxespad=-1.8,
    )
    ax.set_title(shortened(statistic, 34), fontsize=10, parse_math=False, pad=20)
    return ax


def gof_size(table: pd.DataFrame, statistic: str) -> tuple[float, float]:
    return 4.4, max(3.0, 1.1 + 0.17 * len(table.loc[statistic]) * statistic.startswith(_LISTED))


def fitted(fit: Estimates, ax: Axes | None = None) -> Axes:
    """Observed against fitted counts on logarithmic axes, with zeros along the bottom, and their means."""
    if fit.family.binary:
        raise InputError("This plot is for counts, from family='poisson'. For binary ties, use gof.")
    ax = axes_for(ax, (5.0, 4.6))
    (observed, means, weights) = fitted_sizes(fit)
    tied = observed > 0
    floor = observed[tied].min() / 4
    top = max(observed.max(), means.max()) * 2
    left = min(floor, np.quantile(means[tied], 0.01))
    ax.plot([floor, top], [floor, top], color="#555555", linewidth=0.8)
    ax.scatter(
        means, np.maximum(observed, floor), s=4, alpha=0.3, color=COLOURS[0], linewidths=0, rasterized=True
    )
    bins = np.digitize(means, np.geomspace(left, top, 16))
    x, y, sizes = (np.bincount(bins, each * weights) for each in (means, observed, 1))
    ax.plot(*(each[y > 0] / sizes[y > 0] for each in (x, y)), "o-", color=COLOURS[1], markersize=3.5)
    ax.set(
        xscale="log",
        yscale="log",
        xlim=(left, top),
        ylim=(floor / 1.5, top),
        xlabel="Fitted",
        ylabel="Observed (zeros at the bottom)",
    )
    return ax


def _drawable(fit: Estimates) -> pd.DataFrame:
    if not has_path(fit):
        raise InputError("This fit has no path to draw. Fit it with several values of λ above zero.")
    return fit.path.query("converged and `lambda` > 0")


def has_path(fit: Estimates) -> bool:
    return int((fit.path["converged"] & (fit.path["lambda"] > 0)).sum()) > 1


def _lambda_axis(ax: Axes, fit: Estimates) -> None:
    ax.set_xscale("log")
    ax.xaxis.set_major_formatter(StrMethodFormatter("{x:,.10g}"))
    ax.xaxis.set_inverted(True)
    if fit.lam > 0:
        ax.axvline(fit.lam, color="#555555", linewidth=0.8, zorder=0)
    ax.set_xlabel("λ" + (" (the line marks the choice)" if fit.lam > 0 else ""))
