"""Random intercepts of blocks: how many more ties each block has than the terms tell."""

from typing import Any

import numpy as np
import pandas as pd

from torchdyad.data.graph import Graph
from torchdyad.messages import Message, note
from torchdyad.model.effects.base import ZERO_SD, Effect, Figure, FittedEffect, Layout


class BlockIntercepts(Effect):
    """u_ij += c_b with c_b ~ N(0, τ²), for the block b of both nodes. Each end of a tie adds half of it."""

    name = "blocks"
    title = "random intercepts of blocks"

    def layout(self, network: Graph) -> Layout:
        labels = pd.Index(pd.unique(network.nodes[network.blocks]), name=network.blocks)
        return Layout(network.block_codes, np.full((len(network.roles), 1), 0.5), labels, ["intercept"])

    def draw(self, fitted: FittedEffect, rng: np.random.Generator) -> np.ndarray:
        return fitted.spread * rng.normal(size=fitted.values.shape)

    def summary(self, fitted: FittedEffect) -> dict[str, Figure]:
        return {"SD of block intercepts": fitted.figure(0, 0)}

    def sentence(self, fitted: FittedEffect) -> str:
        return f"Random intercepts of {len(fitted.values):,} blocks, SD: {fitted.figure(0, 0)}."

    def methods(self, fitted: FittedEffect) -> str:
        return f"In the reported model each block had a normal random intercept (SD {fitted.spread[0]:.2f})."

    def notices(self, fitted: FittedEffect, network: Graph) -> list[Message]:
        if fitted.spread[0] >= ZERO_SD:
            return []
        text = (
            "The SD of the blocks' intercepts is estimated at zero: they differ no more than chance explains."
        )
        return [note("zero_sd", text, [self.name])]

    def saved(self, network: Graph) -> dict[str, Any]:
        return {"name": self.name}
