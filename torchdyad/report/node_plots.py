"""Pictures with a dot for each node: their own effects, and their learned or latent positions."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from torchdyad.data.columns import Columns
from torchdyad.messages import InputError, unknown
from torchdyad.report.findings import by_support
from torchdyad.report.style import COLOURS, GREY, SIZE, axes_for, put_legend, shortened
from torchdyad.results import labels, learned
from torchdyad.results.estimates import Estimates
from torchdyad.terms.similarity import GaussianKernel

_MOST_TIES = 5000
_MOST_LEVELS = 6


def node_effects(fit: Estimates, ax: Axes | None = None, named: int = 6) -> Axes:
    """Who sends and receives more than their attributes tell. The ``named`` most unusual nodes get their ids.

    Without directions, the nodes stand in order of their effects, with 95% intervals.
    """
    table = fit.node_effects
    ax = axes_for(ax, (5.6, SIZE[1]))
    scale = labels.words(fit).scale
    table = table[~np.isinf(table).any(axis=1)]
    fixed = bool(fit.terms.absorbed)
    table = table - table.mean() * fixed
    if fit.network.directed and table.shape[1] > 1:
        x = table["sender"]
        y = table["receiver"]
        ax.axvline(0, color="#555555", linewidth=0.8, zorder=0)
        ax.set(xlabel=f"Sends more than expected ({scale})", ylabel=f"Receives more than expected ({scale})")
        unusual = np.hypot(x, y).nlargest(named).index
    else:
        # In two modes, each node has the effect of its own.
        y = table.filter(fit.network.roles).sum(axis=1)
        margin = 1.96 * table.filter(like="_sd").sum(axis=1)
        x = y.rank(method="first")
        ax.vlines(x, y - margin, y + margin, color="#BBD9EC", zorder=0, rasterized=len(x) >= 500)
        ax.set(
            xlabel="Nodes, in order",
            ylabel=f"More ties than expected ({scale}{'' if fixed else ', 95% interval'})",
        )
        unusual = y.abs().nlargest(named).index
    ax.axhline(0, color="#555555", linewidth=0.8, zorder=0)
    ax.scatter(x, y, s=12 if len(x) < 500 else 3, color=COLOURS[0], linewidths=0, rasterized=len(x) >= 2000)
    placed: list[np.ndarray] = []
    for name in unusual:
        # An id that would cover another is left out.
        place = np.array([x[name] / (np.ptp(x) or 1), y[name] / (np.ptp(y) or 1)])
        if all((np.abs(place - other) > (0.12, 0.04)).any() for other in placed):
            placed.append(place)
            right = bool(x[name] > (x.min() + x.max()) / 2)
            ax.annotate(
                shortened(name, 20),
                (x[name], y[name]),
                (-4 if right else 4, 0),
                textcoords="offset points",
                ha="right" if right else "left",
                va="center",
                fontsize=8,
                parse_math=False,
            )
    return ax


def similarity(
    fit: Estimates, term: str | None = None, ax: Axes | None = None, color: str | None = None
) -> Axes:
    """The nodes as a learned term places them, on the two main axes of its embedding.

    Args:
        color: A numeric column to colour them by. By default the term's most important one.
    """
    z = learned.embedding(fit, term).to_numpy()
    z = z - z.mean(0)
    nodes = fit.graph.nodes
    ax = axes_for(ax, (5.6, SIZE[1]))
    numeric = list(nodes.select_dtypes(float).columns)
    if color is None and numeric:
        ranked = learned.importance(fit, term)["importance"].sort_values(ascending=False).index
        color = next((name for name in ranked if name in numeric), None)
    elif color is not None and color not in numeric:
        raise unknown("numeric column", color, numeric)
    marks: dict[str, Any] = {"s": 12 if len(z) < 2000 else 3, "linewidths": 0, "rasterized": len(z) >= 2000}
    if z.shape[1] == 1:
        ax.scatter(np.arange(len(z)) if color is None else nodes[color], z[:, 0], color=COLOURS[0], **marks)
        ax.set_xlabel(shortened(color or "node"), parse_math=False)
        ax.set_ylabel("Learned value, centred")
        return ax
    first, second = (z @ np.linalg.svd(z, full_matrices=False)[2][:2].T).T
    dots = ax.scatter(first, second, c=COLOURS[0] if color is None else nodes[color], **marks)
    if color is not None:
        ax.figure.colorbar(dots, ax=ax).set_label(shortened(color), parse_math=False)
    is_kernel = isinstance(learned.module_of(fit, term), GaussianKernel)
    ax.set_xlabel("First axis (similarity is 0.37 at a distance of 1)" if is_kernel else "First axis")
    ax.set_ylabel("Second axis")
    ax.set_aspect("equal", "datalim")
    return ax


def positions(fit: Estimates, ax: Axes | None = None, color: str | None = None) -> Axes:
    """The network at the two widest dimensions of its latent positions.

    Args:
        color: A column to colour the nodes by. By default that of the best supported effect.
    """
    network = fit.network
    z = fit.positions.to_numpy()
    if not z.shape[1]:
        raise InputError("This fit kept no latent dimension, so there are no positions to draw.")
    table = Columns(network.nodes)
    ax = axes_for(ax, (5.6, 4.8))
    flat = z.shape[1] == 1
    z = np.column_stack([z, np.log1p(network.degrees)])[:, :2]
    parts = (part for term in by_support(fit) for part in term.simple())
    strongest = next(
        (part for part in parts if part.subject in network.nodes and not table.is_vector(part.subject)), None
    )
    ties = network.ties[:: 1 + network.n_edges // _MOST_TIES]
    ax.add_collection(
        LineCollection(list(z[ties]), colors="#DDDDDD", linewidths=0.3, zorder=0, rasterized=len(ties) > 500)
    )
    marks: dict[str, Any] = {"s": 14 if len(z) < 2000 else 3, "linewidths": 0, "rasterized": len(z) >= 2000}
    if (name := color or (strongest.subject if strongest else None)) is None:
        ax.scatter(*z.T, color=COLOURS[0], **marks)
    elif (
        table.is_number(name)
        and table[name].nunique() > _MOST_LEVELS
        and name not in fit.settings["categorical"]
    ):
        ax.figure.colorbar(ax.scatter(z[:, 0], z[:, 1], c=table[name], **marks), ax=ax).set_label(
            shortened(name), parse_math=False
        )
    else:
        members = table.members(name)
        shown = sorted(members, key=lambda level: -len(members[level]))[:_MOST_LEVELS]
        if strongest and strongest.level and table.is_tags(name) and not color:
            shown = [strongest.level]
        ax.scatter(*z.T, color=GREY, **marks)
        dots = [
            ax.scatter(*z[members[level]].T, color=COLOURS[k], marker="os^Dv>"[k], **marks)
            for k, level in enumerate(shown)
        ]
        put_legend(ax, dots, [shortened(f"{name} {level}", 30) for level in shown])
    ax.set(xlabel="First dimension", ylabel="log(1 + ties)" if flat else "Second dimension")
    return ax
