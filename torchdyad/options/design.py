"""The options of a true model, of a study, and of a sweep."""

from dataclasses import dataclass, field
from typing import Any

from torchdyad.messages import InputError
from torchdyad.options.base import Options


@dataclass(kw_only=True)
class DesignOptions(Options):
    """The true model.

    Args:
        features: For each attribute, its distribution: normal, lognormal, uniform, poisson, bernoulli
            or categorical.
        theta: The true values by term; the other terms are zero. In a study, a list gives one for each size.
        directed: Whether ties have a direction.
        heterogeneity: The SD of sender and receiver effects that no attribute records.
        correlation: That of each node's sender and receiver effects.
    """

    features: dict[str, Any] = field(default_factory=dict)
    theta: dict[str, Any] = field(default_factory=dict)
    directed: bool = True
    heterogeneity: float = 0.0
    correlation: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self._number("heterogeneity", 0)

    def require_theta(self) -> None:
        if not self.theta:
            raise InputError("Give `theta`, the true value of each term, as in {edges: -3, reciprocity: 2}.")


@dataclass(kw_only=True)
class StudyOptions(DesignOptions):
    """The true model and the plan of the study.

    Args:
        sizes: The numbers of nodes.
        replications: How many networks to draw at each size.
        estimates_by: The criteria whose estimates are recorded. By default the one that `criterion` names.
        workers: The number of processes. By default one for each core.
    """

    sizes: list[int] = field(default_factory=lambda: [100])
    replications: int = 100
    estimates_by: list[str] = field(default_factory=list)
    workers: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._number("replications", 1, whole=True)
        self._number("workers", 1, whole=True)
        self.require_theta()
        if min(self.sizes, default=0) < 3 or len(set(self.sizes)) < len(self.sizes):
            raise InputError(f"sizes must be different numbers of at least 3, not {self.sizes}.")
        for name, value in self.theta.items():
            if isinstance(value, list) and len(value) != len(self.sizes):
                raise InputError(
                    f"theta: {name} must be one number, or one for each of the {len(self.sizes)} sizes."
                )

    def theta_at(self, n: int) -> dict[str, float]:
        return {
            name: value[self.sizes.index(n)] if isinstance(value, list) else value
            for name, value in self.theta.items()
        }


@dataclass(kw_only=True)
class SweepOptions(Options):
    """The plan of a sweep. Every other option is shared by all its cells.

    Args:
        datasets: By name, the options in which each data set differs, such as its files.
        models: By name, the options in which each model differs.
        grid: For some options, the values to try.
        seeds: Those to repeat each cell with. A seed gives all models the same split.
        reports: Whether each cell gets a report and its checked model, which can take long.
        workers: The number of processes. By default one for each core, or for each GPU.
        index: Run only the cell with this number, from 0, as a task of a SLURM array does.
        gather: Run nothing, and write the tables of the cells that are finished.
    """

    datasets: dict[Any, Any] = field(default_factory=dict)
    models: dict[Any, Any] = field(default_factory=dict)
    grid: dict[str, Any] = field(default_factory=dict)
    seeds: list[int] = field(default_factory=list)
    reports: bool = False
    workers: int | None = None
    index: int | None = None
    gather: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        self._number("workers", 1, whole=True)
        self._number("index", 0, whole=True)
        if self.gather and self.index is not None:
            raise InputError("`gather` runs no cell, so leave out `index`.")
        if len(set(self.seeds)) < len(self.seeds) or min(self.seeds, default=0) < 0:
            raise InputError(f"seeds must be different numbers, none negative, not {self.seeds}.")
        for key, values in self.grid.items():
            if not isinstance(values, list) or not values or len(set(map(repr, values))) < len(values):
                raise InputError(f"grid: {key} must be a list of different values, not {values!r}.")
        self.datasets = _by_name("datasets", self.datasets)
        self.models = _by_name("models", self.models)
        for changes in (self.grid, *self.datasets.values(), *self.models.values()):
            for key in {"seed", "out"} & changes.keys():
                raise InputError(f"The sweep sets `{key}` for each cell. Give `seeds` and `out` at the top.")


def _by_name(where: str, given: dict[Any, Any]) -> dict[str, dict[str, Any]]:
    for name, changes in given.items():
        if not isinstance(changes, dict | None):
            raise InputError(f"{where}: {name} must map options to values, not be {changes!r}.")
    return {str(name): changes or {} for name, changes in given.items()}
