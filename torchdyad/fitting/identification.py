"""Which terms the data cannot tell: aliased ones, and those whose MLE runs off to infinity."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from scipy import linalg

from torchdyad.engine.sums.dyads import DyadSum
from torchdyad.engine.sums.information import is_one_region, ordered_gram
from torchdyad.engine.sums.moments import uniform_gram
from torchdyad.engine.sums.observed import Observed


def find_aliases(
    information: np.ndarray,
    spreads: np.ndarray,
    edges: int,
    offsets: np.ndarray,
    whole: np.ndarray | None = None,
) -> dict[int, list[int]]:
    """Each term that is a linear combination of earlier ones, with those it is made of.

    ``edges`` comes first, and ``offsets`` have no part. ``whole`` is the information before fixed
    effects took their share.
    """
    if whole is None:
        noise = 1e-10 * information.diagonal() + 1e-13 * information[edges, edges] * spreads**2
    else:
        noise = 1e-6 * whole.diagonal() + 1e-13 * whole[edges, edges] * spreads**2
    order = sorted(np.flatnonzero(~offsets).tolist(), key=lambda k: k != edges)
    varying = [k for k in order if information[k, k] > noise[k]]
    if _are_clearly_distinct(information[np.ix_(varying, varying)], noise[varying]):
        return {k: [] for k in order if information[k, k] <= noise[k]}

    # The inverse of the Cholesky factor of the kept terms, which grows by a row for each.
    whiten = np.zeros(information.shape)
    kept: list[int] = []
    aliases = {}
    for k in order:
        m = len(kept)
        row = whiten[:m, :m] @ information[k, kept]
        pivot = information[k, k] - row @ row
        mix = row @ whiten[:m, :m]
        shares = mix**2 * information.diagonal()[kept]
        # Large coefficients that cancel leave their own rounding error in the pivot.
        if pivot > noise[k] + 1e-12 * shares.sum():
            whiten[m, : m + 1] = np.r_[-mix, 1] / np.sqrt(pivot)
            kept.append(k)
        else:
            aliases[k] = [j for j, share in zip(kept, shares, strict=True) if share > 10 * noise[k]]
    return aliases


def _are_clearly_distinct(information: np.ndarray, noise: np.ndarray) -> bool:
    """Whether one factorisation shows that no term is near a combination of the others."""
    factor, failed = linalg.lapack.dpotrf(information, lower=True)
    return not failed and bool((factor.diagonal() ** 2 > 1e-4 * information.diagonal() + noise).all())


@dataclass(frozen=True)
class Separation:
    """The directions along which the likelihood rises for ever.

    Attributes:
        directions: (p, k), orthonormal, for θ measured in the terms' spreads.
        signs: (p,) +1 or −1 for a term whose MLE is infinite, NaN for one that it leaves open, and 0 for
            the others.
        complete: Whether these are all such directions, or only those that counts of ties show.
    """

    directions: np.ndarray
    signs: np.ndarray
    complete: bool = True

    @classmethod
    def none(cls, size: int) -> "Separation":
        return cls(np.empty((size, 0)), np.zeros(size))

    def __bool__(self) -> bool:
        return bool(self.signs.any())

    @property
    def entangled(self) -> np.ndarray:
        """(p,) the terms that run off only together with others, and perhaps need not."""
        shared = (self.signs != 0) & ((self.directions**2).sum(1) < 1 - 1e-4)
        return shared & (self.directions.shape[1] > 1)

    def within(self, support: np.ndarray) -> np.ndarray:
        """(p,) the terms in those of the directions that need no term outside ``support``."""
        outside = self.directions[~support]
        leaks, mixtures = np.linalg.eigh(outside.T @ outside)
        return _involved(self.directions @ mixtures[:, leaks < 1e-5]) & support


def find_separation(
    theta: np.ndarray,
    gradient: np.ndarray,
    curvature: Callable[[np.ndarray], np.ndarray],
    reference: np.ndarray,
    free: np.ndarray,
    spreads: np.ndarray,
    least: float = 0.0,
) -> Separation:
    """Look for separation from a θ that nearly maximises the likelihood over the terms in ``free``.

    Near a finite maximum a Newton step is tiny. Along a separating direction it never shrinks,
    and each one divides the information by e. So take two, and see where the information has gone. A
    direction has none if it has less than ``least``, both for a typical difference and of the ``reference``.
    """
    if not free.any():
        return Separation.none(len(theta))
    block = np.ix_(free, free)
    scale = np.outer(*[reference.diagonal()[free] ** -0.5] * 2)
    here = curvature(theta)[block] * scale
    ratios, axes = linalg.eigh(here, reference[block] * scale)
    ratios = np.maximum(ratios, 0) + _FLOOR
    unit = np.sqrt(scale.diagonal())
    in_spreads = (unit * spreads[free])[:, None] * axes
    is_flat = (ratios < least) & (ratios < least * (in_spreads**2).sum(0))
    step = np.zeros_like(theta)
    step[free] = -unit * (axes @ (axes.T @ (unit * gradient[free]) / ratios * ~is_flat))
    if np.abs(step * spreads).max() < 0.01 and ratios.min() > 1e-6 and not is_flat.any():
        return Separation.none(len(theta))
    axes = (axes / np.sqrt(ratios))[:, ~is_flat]
    left, mixtures = np.linalg.eigh(axes.T @ (curvature(theta + 2 * step)[block] * scale) @ axes)
    fading = (unit * spreads[free])[:, None] * axes @ mixtures[:, left < 0.5]
    directions = np.zeros((len(theta), fading.shape[1] + is_flat.sum()))
    directions[free] = np.linalg.qr(np.c_[in_spreads[:, is_flat], fading])[0]
    drift = directions @ (directions.T @ ((theta + 100 * step) * spreads))
    return Separation(directions, np.sign(drift) * _involved(directions))


@torch.inference_mode()
def separation_by_counts(ties: Observed, free: np.ndarray, spreads: np.ndarray) -> Separation:
    """The separation that needs no fit: a tag or a pair of equal tags without any tie, or no mutual dyad."""
    basis = ties.dyads.basis
    is_reciprocity = np.array(ties.dyads.model.terms.names) == "reciprocity"
    ways = []
    if (free & is_reciprocity).any() and not ties.n_mutual:
        ways.append(-1.0 * is_reciprocity)
    if basis.has_rare_factors:
        never_shared = np.flatnonzero(free & basis.counts_shared & (ties.statistics == 0))
        ways += [-1.0 * (np.arange(len(free)) == k) for k in never_shared]
    if (gram := _gram_of_all_pairs(ties.dyads)) is not None:
        ways += _ways_without_ties(ties, free & ~is_reciprocity, gram)
    if not ways:
        return Separation.none(len(free))
    in_spreads = np.array(ways).T * spreads[:, None]
    directions = linalg.orth(in_spreads, 1e-4)
    signs = np.where(in_spreads.sum(1) > 0, 1.0, -1.0) * _involved(directions)
    return Separation(directions, signs, complete=False)


def _gram_of_all_pairs(dyads: DyadSum) -> np.ndarray | None:
    """(B, B) Σ φ φᵀ, if every pair is a free dyad and sums over the nodes give that. Otherwise None."""
    network = dyads.network
    basis = dyads.basis
    if len(network.unobserved) or network.structural is not None:
        return None
    if is_one_region(dyads):
        return ordered_gram(dyads).cpu().numpy()
    is_low_rank = not (basis.dense or basis.y.shape[1] or basis.has_rare_factors or basis.n_latent)
    if dyads.sample and is_low_rank and (network.partners == network.n_nodes - 1).all():
        return uniform_gram(basis, torch.ones_like(basis.x[:, 0])).cpu().numpy()
    return None


def _ways_without_ties(ties: Observed, free: np.ndarray, gram: np.ndarray) -> list[np.ndarray]:
    """The (p,) directions of θ that lower only the logits of a tag, or of a pair of tags, that has no tie."""
    basis = ties.dyads.basis
    x = basis.x.cpu().numpy()
    entries = np.eye(basis.size)
    at_ties = x.T @ np.stack([np.bincount(basis.row_of, each) for each in ties.degrees], 1)
    shared = ties.sums[0, basis.products].cpu().numpy()
    never_negative = x.min(0) >= 0
    ends = [entries[basis.row], entries[basis.column]]
    if not basis.network.directed:
        ends = [entries[basis.row] + entries[basis.column]]
    # Each target is a function of a tie that is nowhere negative, and zero on all ties.
    empty = [entries[basis.products][(shared == 0) & never_negative[1 : 1 + basis.n_factors]]]
    empty += [end[(total == 0) & never_negative] for end, total in zip(ends, at_ties.T, strict=True)]
    targets = np.concatenate(empty).T

    usable = free & ~basis.on_host[1][basis.layers].any(0)
    design = basis.design[:2].sum(0).cpu().numpy()[:, usable]
    unit = (design * (gram @ design)).sum(0) ** -0.5
    design = design * unit
    overlaps = design.T @ gram @ targets
    sizes = (targets * (gram @ targets)).sum(0)
    mixes = np.linalg.solve(design.T @ gram @ design, overlaps)
    is_expressed = (sizes > 0.5) & (np.abs(sizes - (mixes * overlaps).sum(0)) < 1e-4 * sizes)
    ways = np.zeros((is_expressed.sum(), len(free)))
    ways[:, usable] = -(mixes * unit[:, None]).T[is_expressed]
    return list(ways)


_FLOOR = 1e-10


def _involved(directions: np.ndarray) -> np.ndarray:
    return (directions**2).sum(1) > 1e-4
