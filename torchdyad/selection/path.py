"""A scored λ path."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from torchdyad.fitting.identification import Separation
from torchdyad.messages import InputError, Message, unknown
from torchdyad.model.parameters import Parameters, Variances
from torchdyad.training.criteria import with_parents
from torchdyad.training.knots import RIVALRY

_NOT_CRITERIA = ("lambda", "df", "loglik", "kkt", "converged", "effective_df")


@dataclass(frozen=True, kw_only=True)
class Path:
    """The solutions at each λ, and all else that does not depend on which is chosen.

    Attributes:
        table: A row for each λ: lambda, df, loglik, the criteria, kkt and converged.
        thetas: (rows, p), all finite.
        separation: That of the MLE.
        criterion: The column of ``table`` that the options name.
        dyads: How many dyads served for ``selection``, and for any ``learning`` and ``holdout``.
        learned: The names of the learned terms.
        variances: Those of the random effects, the same at every λ.
        gradients: (rows, p), of −L. None if the values of λ are to be taken as they are.
        searched: The criteria whose minimum between the grid's points is among the rows.
        parents: (k, 2) products and their parents, if a product is reported only with them.
        sandwich: (2, p, p) if ``loglik`` overstates the evidence: its H and J at the pilot.
        decays: By name, those that were estimated, as the pilot left them.
        dispersion: For counts, the φ by which ``loglik`` is divided.
        relative: Whether ``loglik`` is a quadratic that stands in for L, less L at its centre.
    """

    table: pd.DataFrame
    thetas: np.ndarray
    weights: np.ndarray
    aliased: np.ndarray
    separation: Separation
    criterion: str
    dyads: dict[str, int]
    learned: list[str] = field(default_factory=list)
    notices: list[Message] = field(default_factory=list)
    variances: Variances = field(default_factory=dict)
    gradients: np.ndarray | None = None
    searched: list[str] = field(default_factory=list)
    parents: np.ndarray | None = None
    sandwich: np.ndarray | None = None
    decays: dict[str, float] = field(default_factory=dict)
    dispersion: float | None = None
    relative: bool = False

    @property
    def criteria(self) -> list[str]:
        return [name for name in self.table.columns if name not in _NOT_CRITERIA]

    def parameters(self, row: int) -> Parameters:
        """Those of the penalised fit in a row."""
        return Parameters(self.thetas[row], self.variances, self.decays, self.dispersion)

    def records(self) -> tuple[list[dict[str, Any]], list[Any]]:
        """The rows as a ``DyadModule`` holds them: its ``path`` and its ``gradients``."""
        assert self.gradients is not None
        rows = zip(self.table.to_dict("records"), self.thetas.tolist(), strict=True)
        return [record | {"theta": theta} for record, theta in rows], self.gradients.tolist()

    def best_row(self, criterion: str | float) -> int:
        """The converged row with the least score, or the one at a given λ."""
        table = self.table
        if not isinstance(criterion, str):
            rows = np.flatnonzero(np.isclose(table["lambda"], criterion, rtol=1e-9, atol=0))
            if not len(rows):
                raise InputError(
                    f"λ = {criterion} is not on the path. Take a value from fit.path, "
                    "or fit again with `lambdas`."
                )
            scores = table["kkt"].iloc[rows]
        elif criterion in self.criteria:
            scores = table[criterion]
        else:
            raise unknown("criterion on this path", criterion, self.criteria)
        scores = scores[table["converged"]].dropna()
        if scores.empty:
            raise InputError(
                f"The fit did not converge (KKT residual {table['kkt'].min():.1e} at best), "
                "so it has no estimates. Raise max_iter or tol."
            )
        return int(scores.idxmin())

    def contenders(self, criterion: str) -> list[int]:
        """The best row of each support that scores within ``RIVALRY`` of the best, which comes first."""
        scores = self.table[criterion][self.table["converged"]].dropna().sort_values(kind="stable")
        rows: dict[bytes, int] = {}
        for row in scores.index[scores <= scores.min() + RIVALRY]:
            rows.setdefault(self.support(row).tobytes(), row)
        return list(rows.values())

    def support(self, row: int) -> np.ndarray:
        """(p,) the terms in the model of a row."""
        return self.support_of(self.thetas[row], self.table["lambda"][row])

    def support_of(self, theta: np.ndarray, lam: float) -> np.ndarray:
        """(p,) the terms that are estimated. Offsets are not among them."""
        free = np.isfinite(self.weights)
        return free if lam == 0 else with_parents(free & (theta != 0), self.parents)
