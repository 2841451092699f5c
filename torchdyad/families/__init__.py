"""The distributions of one dyad."""

from torchdyad.families.directed import Directed
from torchdyad.families.family import Family
from torchdyad.families.poisson import DirectedPoisson, UndirectedPoisson
from torchdyad.families.undirected import Undirected


def family_of(directed: bool, binary: bool = True) -> Family:
    return ((UndirectedPoisson, DirectedPoisson), (Undirected, Directed))[binary][directed]()
