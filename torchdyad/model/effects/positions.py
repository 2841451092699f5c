"""Latent positions: where each node stands among groups that no column records."""

from typing import Any

import numpy as np
import pandas as pd

from torchdyad.data.graph import Graph
from torchdyad.messages import count
from torchdyad.model.effects.base import Effect, FittedEffect, Prior


class LatentPositions(Effect):
    """u_ij += z_iᵀ z_j. A stage before the path learns the z_i, and all estimators hold them at their means.

    The sums over dyads read them from ``Graph.latent``, as they read any other feature of the nodes.
    """

    name = "positions"
    title = "latent positions"
    prior = Prior.HELD
    references = (
        "Hoff, P. D. (2005). Bilinear mixed-effects models for dyadic data. Journal of the American "
        "Statistical Association, 100(469), 286–295.",
    )

    def layout(self, network: Graph) -> None:
        return None

    def fitted(self, network: Graph) -> FittedEffect:
        assert network.latent is not None
        return FittedEffect(self, network.latent, np.zeros_like(network.latent))

    def table(self, fitted: FittedEffect, network: Graph) -> pd.DataFrame:
        columns = [f"z{k + 1}" for k in range(fitted.values.shape[1])]
        return pd.DataFrame(fitted.values, network.ids, columns, copy=True)

    def sentence(self, fitted: FittedEffect) -> str:
        return f"Each node has a latent position in {count(fitted.values.shape[1], 'dimension')}."

    def methods(self, fitted: FittedEffect) -> str:
        return (
            "In the reported model the inner product of two nodes' latent positions (Hoff, 2005) added to "
            f"each tie, in {count(fitted.values.shape[1], 'dimension')}. We fitted them variationally, and "
            "the standard errors allow for that."
        )

    def saved(self, network: Graph) -> dict[str, Any]:
        return {"name": self.name}
