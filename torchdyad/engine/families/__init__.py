"""The distributions of one dyad."""

from torchdyad.engine.families.directed import Directed
from torchdyad.engine.families.family import Family
from torchdyad.engine.families.poisson import DirectedPoisson, UndirectedPoisson
from torchdyad.engine.families.undirected import Undirected


def family_of(directed: bool, binary: bool = True) -> Family:
    return ((UndirectedPoisson, DirectedPoisson), (Undirected, Directed))[binary][directed]()
