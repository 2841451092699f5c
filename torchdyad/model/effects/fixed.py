"""Fixed node effects: a parameter for each node, which is never penalised."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from torchdyad.data.graph import Graph
from torchdyad.messages import Message, joined, listing
from torchdyad.model.effects.base import Effect, FittedEffect, Layout, Prior
from torchdyad.model.effects.nodes import node_layout


@dataclass(frozen=True)
class FixedNodeEffects(Effect):
    """u_ij += a_i + b_j, in the given ``roles``.

    The fitted ``sds`` only mark each value: 0 if it is estimated, inf if it is infinite, and NaN if the node
    has no effect in that role. An infinite value stands at a large number. Senders' effects hold the
    constant, and receivers' have a mean of zero.
    """

    roles: tuple[str, ...]

    name = "fixed"
    title = "fixed node effects"
    prior = Prior.FLAT

    def layout(self, network: Graph) -> Layout:
        return node_layout(network)

    def fitted(self, values: np.ndarray, marks: np.ndarray) -> FittedEffect:
        """From (n, sides) values in which the two roles may share the constant in any way."""
        estimated = marks == 0
        if len(self.roles) == 2 and estimated[:, 1].any():
            level = values[estimated[:, 1], 1].mean()
            values = values + [level, -level]
        return FittedEffect(self, np.where(np.isnan(marks), 0, values), marks)

    def table(self, fitted: FittedEffect, network: Graph) -> pd.DataFrame:
        infinite = np.copysign(np.inf, fitted.values - np.median(fitted.values, 0))
        values = np.where(np.isinf(fitted.sds), infinite, fitted.values + fitted.sds)
        return pd.DataFrame(values, network.ids, network.roles).dropna(axis=1, how="all")

    def sentence(self, fitted: FittedEffect) -> str:
        return f"Fixed node effects: {int((fitted.sds == 0).sum()):,} were estimated."

    def methods(self, fitted: FittedEffect) -> str:
        return f"Each node had a fixed {joined(self.roles)} effect."

    def notices(self, fitted: FittedEffect, network: Graph) -> list[Message]:
        notices = []
        infinite = np.isinf(fitted.sds)
        if infinite.any():
            by_role = [
                f"{listing(network.ids[nodes], 12)} ({role})"
                for role, nodes in zip(network.roles, infinite.T, strict=True)
                if nodes.any()
            ]
            text = (
                "Set aside, as they have no tie or all, and so an infinite effect that tells nothing of the "
                f"terms: {'; '.join(by_role)}."
            )
            notices.append(Message("nodes_set_aside", text, network.ids[infinite.any(1)]))
        if network.values is None:
            notices += _bias_notices(network)
        return notices

    def saved(self, network: Graph) -> dict[str, Any]:
        return {"name": self.name, "roles": self.roles}


def _bias_notices(network: Graph) -> list[Message]:
    """On the bias that a parameter for each node gives the MLE of binary ties."""
    waves = list(network.panel.values()) or [network]
    degrees = np.sum([wave.degrees for wave in waves], 0)
    possible = network.partners * (1 + network.directed) * len(waves)
    rarer = np.minimum(degrees, possible - degrees)
    if not (rarer > 0).any():
        return []
    bias = (1 + network.directed) * (1 / rarer[rarer > 0]).mean()
    text = (
        "With an effect for each node, the MLE of ties has a bias of the order of one over a node's ties, "
        f"mostly away from zero: here up to about {min(bias, 1):.0%} of an estimate. Random effects avoid "
        "that."
    )
    return [Message("incidental_bias", text)]
