"""The plots of a report, as SVG."""

import io
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import matplotlib
import pandas as pd
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from torchdyad.checks.review import Review
from torchdyad.model.effects.fixed import FixedNodeEffects
from torchdyad.model.effects.nodes import RandomNodeEffects
from torchdyad.report import explanations, findings, node_plots, plots, term_plots
from torchdyad.results.goodness import is_misfit

# A phone shows this width at about its true size, and larger screens enlarge it.
_WIDTH = 4.4
_LAYOUTS = ("figure.autolayout", "figure.constrained_layout.use")
_MOST_CURVES = 4
_MOST_MIXING_CHECKS = 2


def pictures(review: Review, checks: pd.DataFrame | None) -> dict[tuple[str, str], bytes]:
    """Each picture by its kind and its subject."""
    fit = review.fit
    lead = review.lead
    plans: dict[tuple[str, str], tuple[Callable[..., Any], tuple[float, float]]] = {}
    if review.compares:
        both = dict(zip(review.titles, (review.first, lead), strict=True))
        plans["effects", ""] = (
            partial(term_plots.side_by_side, both),
            (_WIDTH, term_plots.side_by_side_inches(both)),
        )
    else:
        plans["effects", ""] = partial(plots.effects, lead), (_WIDTH, min(plots.effects_size(lead)[1], 9.0))
    for name in dict.fromkeys(term.subject for term in findings.by_support(lead) if term.role == "mixing"):
        plans["mixing", name] = partial(term_plots.mixing, lead, name), (_WIDTH, 4.4)
    if lead.estimate.effect(RandomNodeEffects, FixedNodeEffects):
        plans["node_effects", ""] = partial(node_plots.node_effects, lead), (_WIDTH, 4.0)
    if lead.network.latent is not None:
        plans["positions", ""] = partial(node_plots.positions, lead), (_WIDTH, 4.8)
    if not lead.family.binary:
        plans["fitted", ""] = partial(plots.fitted, lead), (_WIDTH, 4.2)
    leading = [part.subject for term in findings.by_support(lead) for part in term.simple()]
    for name in sorted(explanations.bandwidths(fit), key=lambda name: name not in leading)[:_MOST_CURVES]:
        plans["alike", name] = partial(term_plots.alike, fit, name), (3.6, 2.0)
    for name in lead.estimate.path.learned:
        plans["learned", name] = partial(node_plots.similarity, lead, name), (_WIDTH, 4.0)
    for name in lead.estimate.parameters.departures:
        height = term_plots.varying_inches(len(lead.varying.loc[name]))
        plans["varying", name] = partial(term_plots.varying, lead, name), (_WIDTH, height)
    if plots.has_path(review.checked):
        plans["paths", ""] = (
            partial(plots.paths, review.checked),
            (_WIDTH, 3.2 + 0.17 * min(len(lead.selected), 12)),
        )
        plans["criteria", ""] = partial(plots.criteria, review.checked), (_WIDTH, 3.4)
    if lead.estimate.trace is not None:
        plans["chains", ""] = partial(term_plots.chains, lead), term_plots.chains_size(lead, _WIDTH)
    if checks is not None:
        names = list(checks.index.unique("statistic"))
        mixing = [name for name in names if name.startswith("mixing")]
        mixing.sort(
            key=lambda name: (
                not is_misfit(checks.loc[name]),
                name[7:-1] not in leading,
            )
        )
        for name in (name for name in names if name not in ("tied pairs", *mixing[_MOST_MIXING_CHECKS:])):
            plans["fit", name] = partial(plots.gof, checks, name), plots.gof_size(checks, name)
    return {key: svg(*plan) for key, plan in plans.items()}


def svg(draw: Callable[..., Any], size: tuple[float, float]) -> bytes:
    """Its text is left to the viewer, which has fonts for every script."""
    buffer = io.BytesIO()
    settings = {"svg.fonttype": "none", "svg.hashsalt": "torchdyad", "text.usetex": False} | dict.fromkeys(
        _LAYOUTS, False
    )
    with matplotlib.rc_context(settings), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = FigureCanvasSVG(Figure(size, dpi=72, layout=(layout := ConstrainedLayoutEngine()))).figure
        draw(ax=figure.subplots())
        # Left to savefig, the layout would cost a whole second drawing.
        layout.execute(figure)
        figure.set_layout_engine(None)
        figure.savefig(
            buffer, format="svg", dpi=150, metadata=dict.fromkeys(("Date", "Creator", "Format", "Type"))
        )
    return buffer.getvalue()
