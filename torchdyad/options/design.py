"""The options of a true model, and of a study."""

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
