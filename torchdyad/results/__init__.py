"""What a user does with a fit: inference, prediction, checks, tables, plots and files."""

from torchdyad.results.fit import Fit, load
from torchdyad.results.tables import compare

__all__ = ["Fit", "compare", "load"]
