"""The check for closure: whether friends of friends become friends."""

import contextlib
import itertools
from collections.abc import Iterable

import numpy as np

from torchdyad.checks.base import Check, Widening
from torchdyad.data.graph import Graph
from torchdyad.messages import InputError
from torchdyad.model.effects.nodes import RandomNodeEffects
from torchdyad.results.drawing import added_by_effects
from torchdyad.results.estimates import Estimates
from torchdyad.results.goodness import shared_partners

DECAY = 0.5
"""That of ``closure=True``."""
# With less gwesp than this there is nothing to fit.
_FEW_CLOSED = 6
_QUICK_TIES = 30_000


class Closure(Check):
    """Whether tied nodes share more partners than a model without closure allows."""

    name = "closure"

    def applies(self, fit: Estimates) -> bool:
        return fit.family.binary and not fit.specification.has_closure and not fit.network.two_mode

    def is_called_for(self, fit: Estimates) -> bool:
        rng = np.random.default_rng(fit.settings["seed"])
        fitted = added_by_effects(fit, "fitted", rng)
        nodes = fit.estimate.effect(RandomNodeEffects)

        def with_uncertainty() -> np.ndarray | None:
            """The likeliest effects alone are shrunken, and would give too few triangles."""
            if nodes is None or nodes.posterior is not None:
                return fitted()
            return fitted() + np.nan_to_num(nodes.sds) * rng.normal(size=nodes.sds.shape)

        with contextlib.suppress(InputError):
            networks = fit.specification.draws(fit.graph, fit.estimate.parameters, rng, with_uncertainty)
            return is_clustered(fit.graph, networks)
        return False

    def symptom(self, fit: Estimates) -> str:
        return (
            "Friends of friends are tied far more often than the model allows, so homophily may be "
            "overstated. It was not checked under closure."
        )

    def wider(self, fit: Estimates) -> Widening:
        """Cross-validation cannot judge ties that depend on each other, so BIC then chooses in its place."""
        if fit.estimate.criterion == "cv":
            return Widening({"closure": True, "criterion": "bic"})
        return Widening({"closure": True})

    def sentence(self, wider: Estimates) -> str:
        return (
            "To allow for closure, we repeated it with geometrically weighted edgewise shared partners, at a "
            f"decay of {DECAY}, as a further term."
        )


def gwesp(partners: np.ndarray, decay: float) -> float:
    """gwesp over exp(decay), from each tie's number of shared partners."""
    return float((1 - (-np.expm1(-decay)) ** partners).sum())


def is_clustered(observed: Graph, draws: Iterable[Graph]) -> bool:
    """Whether gwesp is far above that of the draws, given each one's numbers of ties and of two-paths."""

    def counts(network: Graph) -> list[float]:
        adjacency = network.adjacency()
        two_paths = adjacency.sum(0) @ adjacency.sum(1)
        return [gwesp(shared_partners(network), DECAY), 1, network.n_edges, two_paths]

    closed, *given = counts(observed)
    if closed < _FEW_CLOSED:
        return False
    if observed.n_edges > _QUICK_TIES:
        # In a large network closure is plain to see, and the mean of a few draws will do.
        few = np.array([counts(draw)[0] for draw in itertools.islice(draws, 3)])
        return bool(closed > few.mean() + 2.5 * max(few.std(ddof=1), 1, 2 * few.mean() ** 0.5))
    drawn = np.array([counts(draw) for draw in itertools.islice(draws, 24)])
    slopes = np.linalg.lstsq(drawn[:, 1:], drawn[:, 0], None)[0]
    residuals = drawn[:, 0] - drawn[:, 1:] @ slopes
    return bool(closed > given @ slopes + 2.5 * max(residuals.std(ddof=len(slopes)), 1))
