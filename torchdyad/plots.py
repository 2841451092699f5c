"""Pictures of a fit. Each function draws on the axes that it is given, or on new ones, and returns them."""

from torchdyad.report.plots import criteria, effects, gof, node_effects, paths, similarity

__all__ = ["criteria", "effects", "gof", "node_effects", "paths", "similarity"]
