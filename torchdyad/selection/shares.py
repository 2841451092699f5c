"""Which dyads serve for what, and which ties may explain them."""

from dataclasses import replace

from torchdyad.data.graph import G
from torchdyad.engine.sums.partition import Partition
from torchdyad.options import FitOptions
from torchdyad.terms import Terms

# With learn_share=1, an encoder that sees the ties is judged on this share, and given the ties of the rest.
_JUDGED = 0.2


def partitions(options: FitOptions, learning: bool, sees_ties: bool = False) -> dict[str, Partition]:
    """The dyads for ``selection``, and for any ``learning`` and ``holdout``."""
    others = {}
    rest = Partition(options.seed)
    if options.holdout:
        others["holdout"], rest = rest.split(0, options.holdout)
    if not (learning or sees_ties):
        return {"selection": rest, **others}
    if options.learn_share < 1:
        others["learning"], rest = rest.split(0, options.learn_share)
    else:
        others["learning"] = rest
        if sees_ties:
            rest, _ = rest.split(1 - _JUDGED, 1)
    return {"selection": rest, **others}


def explained(network: G, terms: Terms, shares: dict[str, Partition]) -> G:
    """The network in which a held-out tie explains no other, and encoders get no tie that is judged."""
    known = network.ties
    if "holdout" in shares and (terms.couples() or terms.seeing_ties):
        known = known[~shares["holdout"].contains(network, known)]
        network = replace(network, context=known)
    if terms.seeing_ties:
        network = replace(network, messages=known[~shares["selection"].contains(network, known)])
    return network


def unexplained(network: G) -> G:
    """The network in which all ties count again."""
    if network.context is None and network.messages is None:
        return network
    return replace(network, context=None, messages=None)
