"""What a user should know, before a fit starts, of ties that depend on each other."""

import numpy as np

from torchdyad.data.graph import Graph
from torchdyad.messages import Message, count
from torchdyad.terms import Terms

# No survey allows more nominations than this.
_LARGEST_CAP = 20


def dependence_notices(terms: Terms, network: Graph) -> list[Message]:
    notices = []
    if not terms.cap and not network.separated:
        notices += _cap_notices(network)
    unobserved = len(network.unobserved) // (1 + network.separated)
    if terms.couples() and unobserved:
        text = (
            f"A pseudo-likelihood takes the {count(unobserved, 'unobserved dyad')} for empty when it counts "
            "the partners and degrees of the others, which can bias it. The MLE by MCMC draws them."
        )
        notices.append(Message("unobserved_as_empty", text))
    return notices


def _cap_notices(network: Graph) -> list[Message]:
    """A notice if the numbers of ties sent pile up at their maximum, as under a limit on nominations."""
    if len(network.roles) == 1:
        return []
    sent = np.bincount(network.ties[:, 0], minlength=network.n_nodes)
    senders = sent > 0
    frequencies = np.bincount(sent)
    most = len(frequencies) - 1
    # More than chance could put there, if the distribution went on falling.
    by_chance = frequencies[most - 1] + np.sqrt(frequencies[most - 1 :].sum())
    piled_up = frequencies[most] >= max(5, 0.15 * senders.sum(), by_chance)
    plausible_limit = 2 <= most <= min(_LARGEST_CAP, np.median(network.partners[senders]) / 2)
    if not (piled_up and plausible_limit):
        return []
    text = (
        f"{frequencies[most]:,} of {count(int(senders.sum()), 'sender')} have exactly {most} ties, and none "
        "has more. If that was the most that they could name, sender effects are understated: set "
        f"max_ties={most}."
    )
    return [Message("perhaps_max_ties", text)]
