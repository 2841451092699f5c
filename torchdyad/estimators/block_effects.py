"""What a fit has learned of the blocks' intercepts, and whether one without them needs them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from torchdyad.data.graph import Graph
from torchdyad.estimators.node_effects import NodeEffects

BLOCKS_DIFFER = "Blocks differ"
_FEWEST_BLOCKS, _LEVEL, _FEW_TIES = 5, 0.005, 5


@dataclass(frozen=True)
class BlockIntercepts:
    """Their SD τ among blocks; and each block's likeliest intercept and its SD given the ties, (B,)."""

    sd: float
    modes: np.ndarray
    sds: np.ndarray

    def table(self, network: Graph) -> pd.DataFrame:
        names = pd.Index(pd.unique(network.nodes[network.blocks]), name=network.blocks)
        return pd.DataFrame({"intercept": self.modes, "intercept_sd": self.sds}, names)

    def of_nodes(self, network: Graph, rng: np.random.Generator | None = None) -> np.ndarray:
        """(n, sides) the same as effects of the nodes. With ``rng``, the intercepts are new ones."""
        values = self.modes if rng is None else self.sd * rng.normal(size=len(self.modes))
        return np.outer(values[network.block_codes] / 2, np.ones(len(network.roles)))

    def sentence(self) -> str:
        return f"Random intercepts of {len(self.modes):,} blocks, SD: {self.sd:.3f}."

    def notices(self, network: Graph) -> list[str]:
        ties = np.median(np.bincount(network.block_codes, network.degrees)) / 2
        return [
            "The SD of the blocks' intercepts is estimated at zero: they differ no more than chance explains."
        ] * (self.sd < 1e-3) + [
            f"Half of the blocks have at most {ties:g} ties. The SD of their intercepts is then understated, "
            "and `edges` is nearer to zero than it should be."
        ] * bool(ties < _FEW_TIES and self.sd > 0.3)


def block_notices(
    network: Graph, gaps: np.ndarray, variances: np.ndarray, effects: NodeEffects | None
) -> list[str]:
    """From each node's ties beyond expectation and their variance, (n,), given any node ``effects``."""
    codes = network.block_codes
    excess, spread = (np.bincount(codes, each) / 2 for each in (gaps, variances))
    if effects:
        # The nodes' effects have taken up a part of their block's excess.
        shared = effects.covariance.sum() * (2 if network.two_mode else 1 if network.directed else 4)
        spread = spread / (1 + spread * shared / np.bincount(codes))
    if (free := int((spread > 0.5).sum()) - 1) + 1 < _FEWEST_BLOCKS:
        return []
    statistic = float((excess**2 / np.maximum(spread, 1e-300))[spread > 0.5].sum())
    return [
        f"{BLOCKS_DIFFER} in their numbers of ties {statistic / free:.1f} times as much as the model allows, "
        "so terms of whole blocks may be spurious. Fit with block_effects=True."
    ] * bool(special.chdtrc(free, statistic) < _LEVEL and statistic > 1.25 * free)
