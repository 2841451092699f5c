"""Random slopes: how a term's coefficient differs by block or by wave."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from torchdyad.data.graph import Graph
from torchdyad.messages import Message
from torchdyad.model.effects.base import Effect, Figure, FittedEffect

_FEW_GROUPS = 10


@dataclass(frozen=True)
class RandomSlope(Effect):
    """The coefficient of ``term`` in the group g is θ + d_g, with d_g ~ N(0, τ²).

    The fitted ``values`` are the d_g. Their ``sds`` are those of θ + d_g.

    Attributes:
        unit: ``block`` or ``wave``.
        groups: Their names. A wave stands for the step that ends in it.
    """

    term: str
    unit: str
    groups: tuple[str, ...]

    references = (
        "Snijders, T. A. B., and Baerveldt, C. (2003). A multilevel network study of the effects of "
        "delinquent behavior on friendship evolution. Journal of Mathematical Sociology, 27(2-3), 123–151.",
    )

    @property
    def name(self) -> str:  # type: ignore[override]
        return f"slope of {self.term}"

    @property
    def title(self) -> str:  # type: ignore[override]
        return f"{self.term} varying by {self.unit}"

    def layout(self, network: Graph) -> None:
        return None

    def draw(self, fitted: FittedEffect, rng: np.random.Generator) -> np.ndarray:
        """The slopes are part of the terms, so each group keeps its own."""
        return fitted.values

    def table(self, fitted: FittedEffect, network: Graph) -> pd.DataFrame:
        columns = {"departure": fitted.values[:, 0], "std_error": fitted.sds[:, 0]}
        return pd.DataFrame(columns, pd.Index(self.groups, name="group"))

    def summary(self, fitted: FittedEffect) -> dict[str, Figure]:
        return {f"SD of {self.term} by {self.unit}": fitted.figure(0, 0)}

    def sentence(self, fitted: FittedEffect) -> str:
        assert fitted.p_value is not None
        verdict = "differs" if fitted.p_value < 0.05 else "does not clearly differ"
        p = "p < 0.001" if fitted.p_value < 0.001 else f"p = {fitted.p_value:.3f}"
        return (
            f"{self.term} {verdict} among the {len(self.groups):,} {self.unit}s ({p}). Its estimate is their "
            f"mean, and their SD is {fitted.figure(0, 0)}."
        )

    def methods(self, fitted: FittedEffect) -> str:
        return (
            f"The coefficient of {self.term} was normal among {self.unit}s (Snijders and Baerveldt, 2003), "
            f"with an SD of {fitted.spread[0]:.2f} by REML."
        )

    def notices(self, fitted: FittedEffect, network: Graph) -> list[Message]:
        if len(self.groups) >= _FEW_GROUPS:
            return []
        text = (
            f"{len(self.groups)} {self.unit}s tell little of how {self.term} varies. Its interval takes "
            "their SD as known, and so is too narrow for the mean of others like them."
        )
        return [Message("few_groups", text, [self.term])]

    def saved(self, network: Graph) -> dict[str, Any]:
        return {"name": self.name, "term": self.term, "unit": self.unit, "groups": list(self.groups)}
