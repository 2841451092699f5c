"""The checks for hidden differences: between nodes, and between blocks."""

import itertools
from collections import Counter

import numpy as np

from torchdyad.checks.base import Check, Widening
from torchdyad.data.graph import Graph
from torchdyad.messages import has_code
from torchdyad.model.effects.blocks import BlockIntercepts
from torchdyad.model.effects.fixed import FixedNodeEffects
from torchdyad.model.effects.nodes import RandomNodeEffects
from torchdyad.results.drawing import draws
from torchdyad.results.estimates import Estimates

_DRAWS = 40
_FEWEST_BLOCKS = 5
# With more candidates for one role than this share of the nodes, the selected ones can mimic hidden
# differences.
_MANY_NODE_TERMS = 1 / 3


class NodesDiffer(Check):
    """Whether nodes differ in their numbers of ties for reasons that no attribute records."""

    name = "random_effects"

    def applies(self, fit: Estimates) -> bool:
        return not fit.estimate.effect(RandomNodeEffects, FixedNodeEffects)

    def is_called_for(self, fit: Estimates) -> bool:
        if _has_many_node_terms(fit):
            return True
        if not _is_judged_by_draws(fit):
            return has_code(fit.estimate.notices, "degrees_vary")
        observed, drawn = _degrees(fit, "fitted")
        return _vary_more(observed, drawn, scales=np.ones(len(observed)))

    def symptom(self, fit: Estimates) -> str:
        if _has_many_node_terms(fit):
            cause = "So many terms of single nodes can stand in for any differences in their numbers of ties"
        else:
            cause = "Nodes differ in their numbers of ties far more than their attributes explain"
        return (
            f"{cause}, so some of these terms may be spurious. They were not checked under random node "
            "effects."
        )

    def wider(self, fit: Estimates) -> Widening:
        return Widening({"random_effects": True, "cov_type": _cov_type_beside_effects(fit)})

    def sentence(self, wider: Estimates) -> str:
        return (
            "To allow for hidden differences between nodes, we repeated the analysis with random node "
            "effects."
        )


class BlocksDiffer(Check):
    """Whether blocks differ in their numbers of ties beyond what their terms and their nodes explain."""

    name = "block_effects"

    def applies(self, fit: Estimates) -> bool:
        return self.can_be_forced(fit) and not fit.estimate.effect(BlockIntercepts, FixedNodeEffects)

    def can_be_forced(self, fit: Estimates) -> bool:
        return fit.network.block_codes.max() + 1 >= _FEWEST_BLOCKS

    def is_called_for(self, fit: Estimates) -> bool:
        if not _is_judged_by_draws(fit):
            return has_code(fit.estimate.notices, "blocks_differ")
        # The fitted node effects would have taken up their block's level.
        degrees, drawn_degrees = _degrees(fit, "new" if fit.estimate.effect(RandomNodeEffects) else "fitted")
        codes = fit.network.block_codes
        drawn = np.array([np.bincount(codes, each) for each in drawn_degrees])
        return _vary_more(np.bincount(codes, degrees), drawn, scales=drawn.mean(0) + 1)

    def symptom(self, fit: Estimates) -> str:
        return (
            "Blocks differ in their numbers of ties more than the model allows, so terms of whole blocks may "
            "be spurious. They were not checked under random intercepts."
        )

    def wider(self, fit: Estimates) -> Widening:
        return Widening({"block_effects": True, "cov_type": _cov_type_beside_effects(fit)})

    def sentence(self, wider: Estimates) -> str:
        return "As the blocks differed in density, we repeated it with a random intercept for each."


def _cov_type_beside_effects(fit: Estimates) -> str | None:
    """Random effects take the place of a sandwich, unless it is by block."""
    return "block" if fit.settings["cov_type"] == "block" else None


def _has_many_node_terms(fit: Estimates) -> bool:
    """Whether terms of single nodes were selected from so many that they may have absorbed any degrees."""
    selected = set(fit.selected)
    nodal = [term for term in fit.terms.entries if term.role in fit.network.roles]
    if fit.lam == 0 or not any(term.name in selected for term in nodal):
        return False
    most = max(Counter((term.role, term.part) for term in nodal).values())
    return most > _MANY_NODE_TERMS * fit.network.n_nodes


def _is_judged_by_draws(fit: Estimates) -> bool:
    """Whether the degrees have no exact moments, and the fit's draws can be trusted for them."""
    return fit.terms.couples(fit.estimate.support) and fit.estimate.method.has_likelihood


def _degrees(fit: Estimates, effects: str) -> tuple[np.ndarray, np.ndarray]:
    """Each person's ties in the network (n,), and in networks drawn from the fit (draws, n)."""

    def by_person(network: Graph) -> np.ndarray:
        return np.bincount(network.person, network.degrees, network.persons.n_nodes)

    networks = itertools.islice(draws(fit, fit.settings["seed"], effects), _DRAWS)
    return by_person(fit.graph), np.array([by_person(network) for network in networks])


def _vary_more(observed: np.ndarray, drawn: np.ndarray, scales: np.ndarray) -> bool:
    """Whether (k,) counts lie clearly farther from their means than the (draws, k) counts of the model do.

    Args:
        scales: (k,) about in proportion to the counts' variances.
    """
    counts = np.vstack([observed, drawn])
    # Each network is set against the mean of all, so that the observed one is like any draw if the model
    # holds.
    gaps = (counts - counts.mean(0)) / np.sqrt(scales)
    # A fit matches the total of the observed network, and not that of a draw.
    logs = np.log(gaps.var(1) + 1e-9)
    return bool(logs[0] - logs[1:].mean() > max(3 * logs[1:].std(ddof=1), np.log(1.25)))
