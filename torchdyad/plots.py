"""Pictures of a fit. Each function draws on the axes that it is given, or on new ones, and returns them."""

from torchdyad.report.node_plots import node_effects, positions, similarity
from torchdyad.report.plots import criteria, effects, fitted, gof, paths
from torchdyad.report.term_plots import alike, chains, mixing, side_by_side, varying

__all__ = [
    "alike",
    "chains",
    "criteria",
    "effects",
    "fitted",
    "gof",
    "mixing",
    "node_effects",
    "paths",
    "positions",
    "side_by_side",
    "similarity",
    "varying",
]
