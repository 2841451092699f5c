"""One self-contained HTML page about a fit."""

import base64
import io
import warnings
from collections.abc import Callable
from functools import partial
from importlib import resources
from typing import Any

import jinja2
import matplotlib
import yaml
from matplotlib.figure import Figure

from torchdyad.report import plots, summary, tables
from torchdyad.report.grid import Grid
from torchdyad.versions import versions

# Up to these sizes, goodness of fit takes a second or two.
_QUICK_NODES, _QUICK_TIES, _SIMULATIONS = 300, 10_000, 50
_LEADING_FINDINGS = 12
_MOST_MIXING_PLOTS = 3
_PHONE_INCHES = 4.4


def render(fit: Any, gof: int | None) -> str:
    """See ``Fit.report``."""
    if gof is None:
        gof = _SIMULATIONS * (fit.network.n_nodes <= _QUICK_NODES and fit.network.n_edges <= _QUICK_TIES)
    pictures = {"effects": _both_widths(partial(plots.effects, fit), plots.effects_size(fit))}
    if plots.has_path(fit):
        pictures["paths"] = _both_widths(partial(plots.paths, fit), plots.SIZE, legend_inches=1.5)
        pictures["criteria"] = _both_widths(partial(plots.criteria, fit), (plots.SIZE[0], 3.4))
    if fit._choice.effects:
        pictures["nodes"] = _both_widths(partial(plots.node_effects, fit), plots.SIZE)
    checks = {}
    if gof:
        table = fit.gof(gof)
        names = list(table.index.unique("statistic"))
        mixing = [name for name in names if name.startswith("mixing")]
        leading = [f"mixing({term.subject})" for term in summary.by_support(fit)] + mixing
        mixing.sort(key=leading.index)
        for name in [name for name in names if name not in mixing[_MOST_MIXING_PLOTS:]]:
            checks[name] = _picture(partial(plots.gof, table, name), plots.gof_size(table, name))
    learned = {
        name: (
            _both_widths(partial(plots.similarity, fit, name), plots.SIZE),
            Grid(fit.importance(name).nlargest(20, "importance").map(tables.number)),
        )
        for name in fit._path.learned
    }
    findings = summary.findings(fit)
    template = resources.files(__package__).joinpath("page.html").read_text("utf-8")
    page = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True).from_string(template)
    return page.render(
        findings=findings[:_LEADING_FINDINGS],
        further=findings[_LEADING_FINDINGS:],
        overview=summary.overview(fit),
        doubt=summary.in_doubt(fit),
        penalised=fit.lam > 0,
        directed=fit.network.directed,
        notices=fit.notices,
        reading=fit.network.reading.text(),
        pictures=pictures,
        checks=checks,
        simulations=gof,
        learned=learned,
        selected=tables.effects(fit),
        choices=tables.choices(fit),
        candidates=tables.effects(fit, every=True),
        settings=yaml.safe_dump(fit.settings, sort_keys=False, allow_unicode=True),
        versions=versions(),
    )


def _both_widths(
    draw: Callable[..., Any], size: tuple[float, float], legend_inches: float = 0
) -> tuple[str, str]:
    """For a wide screen and a narrow one, where the legend goes below."""
    return _picture(draw, size), _picture(draw, (_PHONE_INCHES, size[1] + legend_inches))


def _picture(draw: Callable[..., Any], size: tuple[float, float]) -> str:
    """An SVG as a data URL. Its text is left to the browser, which has fonts for every script."""
    buffer = io.BytesIO()
    with (
        matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "torchdyad", "text.usetex": False}),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(size, layout="constrained")
        draw(ax=figure.subplots())
        figure.savefig(
            buffer, format="svg", dpi=150, metadata=dict.fromkeys(("Date", "Creator", "Format", "Type"))
        )
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()
