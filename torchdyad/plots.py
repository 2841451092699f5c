"""Pictures of a fit. Each function draws on the axes that it is given, or on new ones, and returns them."""

from torchdyad.report.plots import criteria, effects, gof, node_effects, paths, similarity
from torchdyad.report.term_plots import alike, chains, mixing, side_by_side

__all__ = [
    "alike",
    "chains",
    "criteria",
    "effects",
    "gof",
    "mixing",
    "node_effects",
    "paths",
    "side_by_side",
    "similarity",
]
