"""What all plots share: colours, axes, legends and labels."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from torchdyad.results.estimates import Estimates

# Okabe and Ito's palette. Markers and line styles repeat what the colours say.
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"]
ROLE_MARKS = {
    "homophily": (COLOURS[0], "o"),
    "sender": (COLOURS[1], ">"),
    "receiver": (COLOURS[2], "<"),
    "activity": (COLOURS[1], "s"),
    "dyadic": (COLOURS[3], "D"),
    **dict.fromkeys(("reciprocity", "asymmetric"), (COLOURS[6], "D")),
    "dependence": (COLOURS[6], "^"),
    **dict.fromkeys(("mixing", "product"), (COLOURS[4], "P")),
    **dict.fromkeys(("difference", "skew", "block"), (COLOURS[5], "^")),
}
LINE_STYLES = ["-", "--", "-.", ":"]
GREY = "#B8B8B8"
ROW_INCHES = 0.21
SIZE = (7.5, 4.2)


def axes_for(ax: Axes | None, size: tuple[float, float]) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=size, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    ax.set_axisbelow(True)
    return ax


def is_narrow(ax: Axes) -> bool:
    return ax.figure.bbox.width / ax.figure.dpi < 5


def put_legend(ax: Axes, lines: list, labels: list[str]) -> None:
    """Beside the axes, or below them in a narrow figure."""
    below: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.45, 0), "borderaxespad": 4.5}
    below["ncols"] = 1 + (max(map(len, labels)) < 22)
    place = below if is_narrow(ax) else {"loc": "upper left", "bbox_to_anchor": (1, 1)}
    for text in ax.legend(lines, labels, fontsize=8, frameon=False, **place).get_texts():
        text.set_parse_math(False)


def inches_of(ax: Axes) -> float:
    """The height of the axes' cell in their figure, labels included."""
    place = ax.get_subplotspec()
    height = ax.figure.bbox.height / ax.figure.dpi
    return height * (len(place.rowspan) / place.get_gridspec().nrows if place else ax.get_position().height)


def shortened(text: object, most: int = 46) -> str:
    """The text on one line, without its middle if it is long: terms differ at their ends."""
    line = " ".join(str(text).split())
    return line if len(line) <= most else f"{line[: most // 2 - 1]}…{line[-most // 2 :]}"


def term_labels(fit: Estimates, letters: int = 46) -> pd.DataFrame:
    """Each term but ``edges``, with a round step that puts quantities in any unit on one axis."""
    terms = [term for term in fit.terms.entries if term.role not in ("edges", "decay") and term.fixed is None]
    labels = [
        shortened(term.name, letters) + (f", per {term.step:,.10g}" if term.step != 1 else "")
        for term in terms
    ]
    columns = {
        "label": labels,
        "role": [term.role for term in terms],
        "step": np.array([term.step for term in terms]),
    }
    return pd.DataFrame(columns, pd.Index([term.name for term in terms], name="term"))
