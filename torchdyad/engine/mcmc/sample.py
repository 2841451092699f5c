"""What rounds of the chains tell of the log-likelihood near where they ran: its gradient and its information.

The parameters are φ = (θ, σ). With effects r, the score of θ is the mean of s(x) − s(y), which is noisy as r
moves. The gradient g of r's log posterior has a mean of zero, so Bᵀg may be taken off for any B. At
B = −dE[r]/dθ that removes the noise of r. B is found as the best mix of a few rough guesses, whose products
with −g are the *controls*. Louis's identity, for effects that are shifted by B θ, then gives the information
of the score u:

    E Var(u | r) + BᵀΛB − Var E(u | r).

The chains share r, so they differ from each other by the first variance, and move together by the second.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from torchdyad.engine.mcmc.chains import autocorrelation_times, variance_of_mean

# The information is kept above this share of that with r known, and σ's above this share of its expectation.
_LEAST_KNOWN = 0.4
_LEAST_OF_EXPECTED = 0.35
_LEAST_MEASURED = 0.03


@dataclass(frozen=True, kw_only=True, eq=False)
class Round:
    """The iterations at one φ, of d entries. The last a are those of σ.

    A change of σ moves the effects as a covariate of the nodes would, whose statistic stands in σ's place.

    Attributes:
        free: (d,) the entries over which L was being maximised.
        statistics: (kinds, chains, iterations, d), less the observed ones.
        controls: The same shape, if there are effects.
        prior: (d, d) BᵀΛB for the guesses of B.
        sigma_scores: (iterations, a).
        sigma_information: (a, a) its expectation if θ were known.
        lag: The correlation of a chain's degrees from one iteration to the next.
        relaxations: About how often the effects have forgotten themselves.
    """

    point: np.ndarray
    free: np.ndarray | None = None
    statistics: np.ndarray
    controls: np.ndarray | None = None
    prior: np.ndarray | None = None
    sigma_scores: np.ndarray | None = None
    sigma_information: np.ndarray | None = None
    lag: float = 0.0
    relaxations: float = 0.0

    @property
    def length(self) -> int:
        return self.statistics.shape[2]


@dataclass(frozen=True, kw_only=True, eq=False)
class Secant:
    """How the gradient of L differs between two points, which lie apart mainly in σ.

    Attributes:
        free: (d,) the entries that were free. The other vectors have only these.
        centre, move: The mean of the points, and their difference.
        fall: The gradient at the first less that at the second, which is the information times the move.
        noise: The mean square of the Monte Carlo error of its entries for θ, in θ's own metric.
        error: The Monte Carlo error of ``move @ fall``.
        length: The iterations at each point; or 0 if a step of the search has given it by chance.
    """

    free: np.ndarray
    centre: np.ndarray
    move: np.ndarray
    fall: np.ndarray
    noise: float
    error: float
    length: int


class Sample:
    """Rounds at nearly one φ, taken together.

    Args:
        secant: What corrects the information of σ, which is otherwise that of normal effects with normal
            data.
        mix: That of a longer sample nearby, to use in place of its own.

    Attributes:
        centre: (d,) the mean of φ over the iterations. The ``gradient`` is that at this point.
    """

    def __init__(
        self, rounds: list[Round], secant: Secant | None = None, mix: np.ndarray | None = None
    ) -> None:
        self.rounds = rounds
        self.secant = secant
        self._given_mix = mix
        self.length = sum(each.length for each in rounds)
        self.centre = self._mean_of("point")
        self.has_effects = rounds[0].controls is not None
        self.n_sigma = rounds[0].sigma_scores.shape[1] if rounds[0].sigma_scores is not None else 0
        self.n_terms = len(self.centre) - self.n_sigma

    def _mean_of(self, name: str) -> np.ndarray:
        return np.average([getattr(each, name) for each in self.rounds], 0, [r.length for r in self.rounds])

    def _joined(self, name: str) -> np.ndarray:
        return np.concatenate([getattr(each, name) for each in self.rounds], -2)

    @cached_property
    def mix(self) -> np.ndarray:
        """(d, d): B is the guesses times this, which makes the variance of the score least."""
        if self._given_mix is not None:
            return self._given_mix
        return self._best_mix()

    @cached_property
    def _regression(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The curvature of r's posterior along the guesses, and the controls' covariance with the statistics.

        The second is in a (d, ·) basis of the guesses in which that curvature is the identity. The third is
        that basis.
        """
        d = len(self.centre)
        joint = _given_effects(np.concatenate([self._joined("statistics"), self._joined("controls")], -1))
        curvature = joint[d:, d:] + self._mean_of("prior")
        scales = np.sqrt(np.abs(curvature.diagonal())) + 1e-150
        variances, axes = np.linalg.eigh(curvature / np.outer(scales, scales))
        # The guesses for terms that are alike may be all but the same.
        kept = variances > 1e-8
        basis = axes[:, kept] / scales[:, None] / np.sqrt(variances[kept])
        return curvature, basis.T @ joint[d:, :d], basis

    def _best_mix(self) -> np.ndarray:
        _, cross, basis = self._regression
        return basis @ cross

    @cached_property
    def _residuals(self) -> np.ndarray:
        """(kinds, chains, iterations, d) the statistics, less the part that the controls explain."""
        statistics = self._joined("statistics")
        if self.has_effects:
            return statistics - self._joined("controls") @ self.mix
        return statistics

    @cached_property
    def _centred(self) -> np.ndarray:
        """The same, less each round's mean."""
        ends = np.cumsum([each.length for each in self.rounds])[:-1]
        pieces = np.split(self._residuals, ends, 2)
        return np.concatenate([piece - piece.mean((1, 2), keepdims=True) for piece in pieces], 2)

    @cached_property
    def _times(self) -> np.ndarray:
        return np.max([autocorrelation_times(kind) for kind in self._centred], 0)

    @property
    def time(self) -> float:
        """The longest autocorrelation time of a score, in iterations."""
        return float(self._times.max(initial=1))

    @property
    def draws(self) -> float:
        """About how many independent networks the information rests on."""
        return self._draws_at(self._times)

    def _draws_at(self, times: np.ndarray) -> float:
        chains = self._residuals.shape[1] - self.has_effects
        # Squares forget about twice as fast as values.
        return float(2 * chains * self.length / (1 + times.mean()))

    @cached_property
    def information(self) -> np.ndarray:
        """(d, d) minus the Hessian of L, with the effects integrated out."""
        if not self.has_effects:
            return _signed([_mean_products(kind) for kind in self._centred])
        complete = self._complete(self.mix)
        information = at_least(complete - self._missing, _LEAST_KNOWN * complete)
        return self._with_sigma(information) if self.n_sigma else information

    def _complete(self, mix: np.ndarray) -> np.ndarray:
        """(d, d) E Var(u | r) + BᵀΛB: the information if the effects, shifted by B θ, were known."""
        residuals = self._joined("statistics") - self._joined("controls") @ mix
        return _given_effects(residuals) + mix.T @ self._mean_of("prior") @ mix

    @cached_property
    def _missing(self) -> np.ndarray:
        """(d, d) Var E(u | r): what is lost as they are not."""
        scores = _signed(list(self._centred))
        return _mean_products(scores.mean(0)) - _given_effects(scores[None]) / len(scores)

    def _with_sigma(self, of_covariates: np.ndarray) -> np.ndarray:
        """From the information with σ's covariates to that with σ, whose own block is its expectation.

        A term that is held far from its maximum may explain much of the effects, and then no quadratic holds
        in it and σ together. So it is related to σ only through the free terms, as it is in expectation.
        """
        k = self.n_terms
        free = self.rounds[-1].free
        assert free is not None
        expected = self._mean_of("sigma_information")
        own = of_covariates[np.ix_(free, free)]
        j = len(own) - self.n_sigma
        # Those covariates have twice that expectation, which is known far better than the sample tells it.
        scales = np.r_[np.ones(j), np.sqrt(2 * expected.diagonal() / own.diagonal()[j:])]
        own *= np.outer(scales, scales)
        own[j:, j:] = expected
        own = _with_profile_at_least(own, _LEAST_OF_EXPECTED * expected)
        if self.secant is not None and (self.secant.free == free).all():
            own = _with_profile_at_least(_through(own, self.secant, j), _LEAST_MEASURED * expected)
        information = of_covariates.copy()
        information[:k, k:] = of_covariates[:k, :k][:, free[:k]] @ solve_scaled(own[:j, :j], own[:j, j:])
        information[k:, :k] = information[:k, k:].T
        information[k:, k:] = own[j:, j:]
        return information

    @cached_property
    def _scores(self) -> np.ndarray:
        """(chains, iterations, d), each carried from its round's φ to the centre."""
        scores = -_signed(list(self._residuals))
        if self.n_sigma:
            scores[..., self.n_terms :] = self._joined("sigma_scores")
        offsets = np.array([each.point - self.centre for each in self.rounds])
        return scores + np.repeat(offsets @ self.information, [each.length for each in self.rounds], 0)

    @cached_property
    def gradient(self) -> np.ndarray:
        return self._scores.mean((0, 1))

    def errors(self, transform: np.ndarray) -> np.ndarray:
        """(k,) the Monte Carlo errors of a (k, d) matrix times the gradient."""
        values = self._scores @ transform.T
        variances = variance_of_mean(values)
        if self.has_effects:
            # Through r the chains depend on each other.
            variances = np.maximum(variances, variance_of_mean(values.mean(0, keepdims=True)))
        return np.sqrt(variances)


def through_theta(information: np.ndarray, k: int) -> np.ndarray:
    """The part of σ's information that is lost as θ, the first k entries, is estimated."""
    cross = information[:k, k:]
    return cross.T @ solve_scaled(information[:k, :k], cross)


def _with_profile_at_least(information: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """With what is left of σ's information, once θ is estimated, raised to an (a, a) floor."""
    k = len(information) - len(floor)
    lost = through_theta(information, k)
    raised = information.copy()
    raised[k:, k:] = at_least(information[k:, k:] - lost, floor) + lost
    return raised


def _through(information: np.ndarray, secant: Secant, k: int) -> np.ndarray:
    """The information, changed in σ's rows and columns so that it gives the secant's fall of the gradient."""
    move = secant.move
    across = np.r_[np.zeros(k), (information[k:, k:] - through_theta(information, k)) @ move[k:]]
    across /= across @ move
    residual = secant.fall - information @ move
    # Where the information was about right, the residual is mostly noise. It is shrunk as by James and Stein.
    along = residual @ move
    along *= max(1 - (secant.error / along) ** 2, 0)
    size = residual[:k] @ solve_scaled(information[:k, :k], residual[:k, None])[:, 0] + 1e-300
    # What θ's part takes from σ's information is limited, as a later secant can follow θ better.
    most = np.sqrt(0.3 * max(move @ information @ move + along, 0) / size)
    residual[:k] *= np.clip(1 - 2 * secant.noise / size, 0, most)
    residual += across * (along - residual @ move)
    return (
        information
        + np.outer(residual, across)
        + np.outer(across, residual)
        - along * np.outer(across, across)
    )


def at_least(matrix: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """A symmetric matrix, raised in each direction in which it is less than a semidefinite ``floor``."""
    scales = np.sqrt(np.abs(floor.diagonal())) + 1e-75
    scales = np.outer(scales, scales)
    variances, axes = np.linalg.eigh(floor / scales)
    unit = axes * np.maximum(variances, 1e-10) @ axes.T
    ratios, axes = linalg.eigh((matrix + matrix.T) / 2 / scales, unit)
    axes = unit @ axes
    return axes * np.maximum(ratios, 1) @ axes.T * scales


def solve_scaled(matrix: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """matrix⁻¹ times (k, j) columns, for a positive matrix whose rows may be in very different units."""
    scales = np.sqrt(matrix.diagonal())[:, None]
    return np.linalg.solve(matrix / scales / scales.T, columns / scales) / scales


def _signed(kinds: list[np.ndarray]) -> np.ndarray:
    """What the model's chains give, less what those give that fill in the unobserved dyads."""
    return kinds[0] - kinds[1] if len(kinds) > 1 else kinds[0]


def _mean_products(values: np.ndarray) -> np.ndarray:
    flat = values.reshape(-1, values.shape[-1])
    return flat.T @ flat / len(flat)


def _given_effects(values: np.ndarray) -> np.ndarray:
    """The covariance of (kinds, chains, iterations, d) among the chains of one iteration."""
    chains = values.shape[1]
    return _signed([_mean_products(kind - kind.mean(0)) for kind in values]) * chains / (chains - 1)
