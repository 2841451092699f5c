"""Terms that depend on other ties. Importing this loads the compiler, so only fits that have one do."""

from torchdyad.dependence.base import Dependence
from torchdyad.dependence.ties import IN, MUTUAL, OUT, degree, has, neighbours, shared

__all__ = ["IN", "MUTUAL", "OUT", "Dependence", "degree", "has", "neighbours", "shared"]
