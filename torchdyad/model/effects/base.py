"""The interface of an effect."""

import enum
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from torchdyad.data.graph import Graph
from torchdyad.messages import InputError, Message

# Below this, an SD counts as zero.
ZERO_SD = 1e-3


class Prior(enum.Enum):
    """What is assumed of an effect's values."""

    NORMAL = "normal"
    """They are normal, with a mean of zero and a covariance that is estimated."""
    FLAT = "flat"
    """Each is a parameter of its own."""
    HELD = "held"
    """An earlier stage has found them, and they stay as they are."""


@dataclass(frozen=True, eq=False)
class Layout:
    """Whose values an effect has, and how they reach the ties.

    Each unit, such as a node or a block, has ``width`` values. Node i adds ``loading @ values[units[i]]`` to
    the logits of the ties that it sends and receives. So a value's statistic is a sum of degrees.

    Attributes:
        units: (n,) each node's unit.
        loading: (sides, width). Its rows are for sending and receiving; undirected, there is one.
        labels: The names of the units.
        columns: The names of a unit's values.
        correlated: Whether a unit's values may correlate.
    """

    units: np.ndarray
    loading: np.ndarray
    labels: pd.Index
    columns: list[str]
    correlated: bool = True

    @property
    def shape(self) -> tuple[int, int]:
        """That of the values: (units, width)."""
        return len(self.labels), len(self.columns)

    def added(self, values: np.ndarray) -> np.ndarray:
        """(n, sides): what (units, width) values add to each node's ties."""
        return values[self.units] @ self.loading.T

    def matrix(self) -> sparse.csr_array:
        """``added`` as a matrix, for both arrays flattened."""
        n = len(self.units)
        members = sparse.csr_array((np.ones(n), (np.arange(n), self.units)), shape=(n, len(self.labels)))
        return sparse.csr_array(sparse.kron(members, self.loading))


class Effect:
    """Unknown values of nodes, or of groups of nodes, that add to the logits of their ties.

    An effect holds no fitted number: those come in a ``FittedEffect``. A random effect needs only a ``name``,
    a ``title`` and a ``layout``. The Monte Carlo estimator then fits it, and the methods below give it draws,
    a table, sentences and a saved form. The ``network`` that they take is that of the persons, also with
    waves.

    Attributes:
        name: The key of its covariance in ``Parameters.variances``.
        title: What a model's description calls it, such as "random node effects".
        prior: What is assumed of its values.
        references: The works that ``methods`` cites.
    """

    name: str
    title: str
    prior = Prior.NORMAL
    references: tuple[str, ...] = ()

    def layout(self, network: Graph) -> Layout | None:
        """How its values add to the nodes' ties. None if they act on pairs."""
        raise NotImplementedError(f"{type(self).__name__} must implement layout(network).")

    def present(self, network: Graph) -> np.ndarray | None:
        """(units, width): whether each unit has each value, if not all have all."""
        return None

    def draw(self, fitted: "FittedEffect", rng: np.random.Generator) -> np.ndarray:
        """(units, width) new values from the prior."""
        if fitted.covariance is None:
            raise InputError(
                f"{self.title.capitalize()} have no distribution to draw new ones from. Use effects='fitted'."
            )
        mean = np.zeros(len(fitted.covariance))
        size = len(fitted.values)
        return rng.multivariate_normal(mean, fitted.covariance, size, check_valid="ignore", method="eigh")

    def table(self, fitted: "FittedEffect", network: Graph) -> pd.DataFrame:
        """By unit, its values and their SDs given the ties."""
        layout = self.layout(network)
        assert layout is not None
        values = np.where(np.isnan(fitted.sds), np.nan, fitted.values)
        columns = [*layout.columns, *(f"{column}_sd" for column in layout.columns)]
        return pd.DataFrame(np.hstack([values, fitted.sds]), layout.labels, columns)

    def summary(self, fitted: "FittedEffect") -> dict[str, "Figure"]:
        """The rows that it adds to a table of estimates."""
        figures = [fitted.figure(k, k) for k in range(len(fitted.spread))]
        if len(figures) == 1:
            return {f"SD of {self.title}": figures[0]}
        return {f"SD {k + 1} of {self.title}": figure for k, figure in enumerate(figures)}

    def sentence(self, fitted: "FittedEffect") -> str:
        """Its line in a printed summary."""
        sds = ", ".join(str(figure) for figure in self.summary(fitted).values())
        return f"{self.title.capitalize()}, SD: {sds}."

    def methods(self, fitted: "FittedEffect") -> str:
        """Its sentence in a methods paragraph."""
        return f"The reported model had {self.title}."

    def notices(self, fitted: "FittedEffect", network: Graph) -> list[Message]:
        """What a reader should know of its estimates."""
        return []

    def saved(self, network: Graph) -> dict[str, Any]:
        """Plain data from which ``SavedEffect`` can stand in for it, so that loading runs no code."""
        layout = self.layout(network)
        assert layout is not None
        return {
            "name": self.name,
            "title": self.title,
            "prior": self.prior.value,
            "units": layout.units,
            "loading": layout.loading,
            "labels": layout.labels.tolist(),
            "columns": layout.columns,
            "correlated": layout.correlated,
        }


class SavedEffect(Effect):
    """An effect whose class is not part of torchdyad, as ``Effect.saved`` has described it."""

    def __init__(self, saved: Mapping[str, Any]) -> None:
        self.name = saved["name"]
        self.title = saved["title"]
        self.prior = Prior(saved["prior"])
        labels = pd.Index(saved["labels"])
        self._layout = Layout(saved["units"], saved["loading"], labels, saved["columns"], saved["correlated"])

    def layout(self, network: Graph) -> Layout:
        return self._layout


@dataclass(frozen=True)
class Figure:
    """An SD or a correlation, with its 95% interval if the estimator gives one."""

    value: float
    interval: tuple[float, float] | None = None

    def __str__(self) -> str:
        if self.interval is None:
            return f"{self.value:.3f}"
        return f"{self.value:.3f} [{self.interval[0]:.2f}, {self.interval[1]:.2f}]"


@dataclass(frozen=True, eq=False)
class FittedEffect:
    """What a fit has learned of one effect.

    Attributes:
        values: (units, width) the best guess of each value.
        sds: (units, width) their SDs given the ties. NaN where a unit lacks that value, as in two modes.
        covariance: (width, width) that of the prior, if it is normal.
        intervals: (2, width, width) the 95% bounds of the SDs on the diagonal, and of the correlations off
            it.
        posterior: (draws, units, width) values drawn given the ties, if the estimator has drawn any.
        p_value: That of the test that the units do not differ, if the estimator has made one.
    """

    effect: Effect
    values: np.ndarray
    sds: np.ndarray
    covariance: np.ndarray | None = None
    intervals: np.ndarray | None = field(default=None, kw_only=True)
    posterior: np.ndarray | None = field(default=None, kw_only=True)
    p_value: float | None = field(default=None, kw_only=True)

    @property
    def spread(self) -> np.ndarray:
        """(width,) the SDs of the prior. Empty if it has none."""
        if self.covariance is None:
            return np.empty(0)
        return np.sqrt(np.maximum(self.covariance.diagonal(), 0))

    def figure(self, row: int, column: int) -> Figure:
        """The SD of one of a unit's values, or the correlation of two."""
        assert self.covariance is not None
        value = self.spread[row]
        if row != column:
            value = np.clip(self.covariance[row, column] / (self.spread[row] * self.spread[column]), -1, 1)
        if self.intervals is None:
            return Figure(float(value))
        low, high = self.intervals[:, row, column]
        return Figure(float(value), (float(low), float(high)))


def total_added(network: Graph, values: Iterable[tuple[Effect, np.ndarray]]) -> np.ndarray | None:
    """(n, sides): what effects with these values add to each node's ties. None if none acts on nodes."""
    total = None
    for effect, own in values:
        if layout := effect.layout(network):
            total = layout.added(own) if total is None else total + layout.added(own)
    return total
