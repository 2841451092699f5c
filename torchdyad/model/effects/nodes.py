"""Random node effects: how much more each node sends and receives than its attributes tell."""

from typing import Any

import numpy as np

from torchdyad.data.graph import Graph
from torchdyad.messages import Message, listing, note
from torchdyad.model.effects.base import ZERO_SD, Effect, Figure, FittedEffect, Layout

# With a smaller SD, a correlation means nothing.
_SLIGHT_SD = 0.15
_PERFECT = 0.9999


def node_layout(network: Graph) -> Layout:
    """A value for each node in each role. In two modes a node has one role, so the two cannot correlate."""
    roles = network.roles
    return Layout(np.arange(network.n_nodes), np.eye(len(roles)), network.ids, roles, not network.two_mode)


def own_roles(network: Graph) -> np.ndarray:
    """(n, sides): whether each node has that role. In two modes the first sends, and the second receives."""
    if network.second is None:
        return np.ones((network.n_nodes, len(network.roles)), bool)
    return np.stack([~network.second, network.second], 1)


class RandomNodeEffects(Effect):
    """u_ij += a_i + b_j with (a_i, b_i) ~ N(0, Σ), as in the p2 model. Undirected, u_ij += a_i + a_j."""

    name = "nodes"
    title = "random node effects"
    references = (
        "van Duijn, M. A. J., Snijders, T. A. B., and Zijlstra, B. J. H. (2004). p2: a random effects model "
        "with covariates for directed graphs. Statistica Neerlandica, 58(2), 234–254.",
    )

    def layout(self, network: Graph) -> Layout:
        return node_layout(network)

    def present(self, network: Graph) -> np.ndarray:
        return own_roles(network)

    def summary(self, fitted: FittedEffect) -> dict[str, Figure]:
        rows = {f"SD of {role} effects": fitted.figure(k, k) for k, role in enumerate(_roles(fitted))}
        if correlation := _clear_correlation(fitted):
            rows["their correlation"] = correlation
        return rows

    def sentence(self, fitted: FittedEffect) -> str:
        text = ", ".join(f"{role} {fitted.figure(k, k)}" for k, role in enumerate(_roles(fitted)))
        if correlation := _clear_correlation(fitted):
            text += f"; correlation {correlation}"
        return f"Random node effects, SD: {text}."

    def methods(self, fitted: FittedEffect) -> str:
        return "The reported model had normal random node effects (van Duijn, Snijders and Zijlstra, 2004)."

    def notices(self, fitted: FittedEffect, network: Graph) -> list[Message]:
        notices = []
        roles = _roles(fitted)
        flat = [role for role, sd in zip(roles, fitted.spread, strict=True) if sd < ZERO_SD]
        if flat:
            text = (
                f"The SD of the {' and '.join(flat)} effects is estimated at zero: these degrees vary "
                "no more than the terms and chance explain."
            )
            if flat == roles:
                text += " The fit is that of the model without random effects."
            notices.append(note("zero_sd", text, flat))
        correlation = _clear_correlation(fitted)
        if correlation and abs(correlation.value) > _PERFECT:
            text = (
                f"The correlation of sender and receiver effects is estimated at {correlation.value:+.0f}, "
                "its bound: the data show only one way in which nodes differ. The terms' estimates hold, but "
                "do not report that correlation as a finding."
            )
            notices.append(Message("perfect_correlation", text))
        if network.values is None and flat != roles:
            notices += _full_node_notices(network)
        return notices

    def saved(self, network: Graph) -> dict[str, Any]:
        return {"name": self.name}


def _roles(fitted: FittedEffect) -> list[str]:
    return ["activity"] if len(fitted.spread) == 1 else ["sender", "receiver"]


def _clear_correlation(fitted: FittedEffect) -> Figure | None:
    """That of sending and receiving; or None where nodes differ so little that chance puts it anywhere."""
    if len(fitted.spread) == 1 or fitted.spread.min() < _SLIGHT_SD or np.isnan(fitted.sds).any():
        return None
    # The share of an effect's variance that the ties tell, times √(n/2), is about the z of that variance.
    known_share = 1 - np.square(fitted.sds).mean(0) / fitted.spread**2
    if known_share.min() * np.sqrt(len(fitted.sds) / 2) <= 2:
        return None
    return fitted.figure(0, 1)


def _full_node_notices(network: Graph) -> list[Message]:
    """On nodes that are tied to all their partners."""
    adjacency = network.adjacency()
    partners = network.partners - np.bincount(network.unobserved.ravel(), minlength=network.n_nodes)
    full = (np.maximum(adjacency.sum(0), adjacency.sum(1)) == partners) & (partners > 1)
    if network.blocks is not None:
        # In a small block it is no oddity.
        full &= partners > 9
    if not full.any():
        return []
    text = (
        f"Tied to every other node: {listing(network.ids[full])}. Only the normal distribution keeps such a "
        "node's effect finite, and it can inflate the SD. If it is no ordinary member, leave it out."
    )
    return [Message("tied_to_all", text, network.ids[full])]
