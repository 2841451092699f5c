"""The distributions of one dyad."""

from torchdyad.families.directed import Directed
from torchdyad.families.family import Family
from torchdyad.families.undirected import Undirected


def family_of(directed: bool) -> Family:
    return Directed() if directed else Undirected()
