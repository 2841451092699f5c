"""The numbers of a fit, as tables."""

import contextlib
import copy
import math
import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self, cast

import numpy as np
import pandas as pd

from torchdyad.data.sample import analysed
from torchdyad.estimators.base import Estimate
from torchdyad.fitting.dispersion import true_loglik
from torchdyad.fitting.problem import Problem
from torchdyad.formula.screening import as_shown
from torchdyad.messages import InputError, Message, Notice, announce
from torchdyad.model.effects.base import Effect, FittedEffect
from torchdyad.model.effects.blocks import BlockIntercepts
from torchdyad.model.effects.fixed import FixedNodeEffects
from torchdyad.model.effects.nodes import RandomNodeEffects
from torchdyad.model.effects.positions import LatentPositions
from torchdyad.model.effects.slopes import RandomSlope
from torchdyad.model.model import Model
from torchdyad.model.parameters import Parameters
from torchdyad.network import Network
from torchdyad.results.origin import Origin
from torchdyad.results.running import Outcome, select_again
from torchdyad.results.wald import wald_table
from torchdyad.selection.path import Path
from torchdyad.training.criteria import CRITERIA


class NoRandomEffects(InputError, AttributeError):
    """Also an AttributeError, so that ``hasattr`` and debuggers can ask any fit for its random effects."""


@dataclass(frozen=True, kw_only=True)
class Checked:
    """What the checks made of a fit, as the files of its run record it.

    Attributes:
        title: The checked model and its estimator, in words.
        estimates, errors: That model's, for each term of the fit. None if it is just the refit.
        holds_up: For each selected term, whether the model with random node effects agrees, if that was
            fitted.
    """

    title: str
    estimates: list[float] | None = None
    errors: list[float] | None = None
    holds_up: dict[str, bool] | None = None


class Estimates:
    """A model, its network and its ``Estimate``, read as tables. Nothing that is asked of it changes it.

    Args:
        path: The path that was walked on the dyads.
        choice: The estimate at the chosen λ.
        origin: What it takes to estimate again. By default as much as the ``settings`` tell.

    Attributes:
        network: The network as fitted, without any nodes that were left out.
        settings: Every option of the fit, as plain data.
        specification: The ``Model``, at the estimated decays.
        graph: The network that the terms apply to. With waves, it is the graph of the steps between them.
        names: The names of all candidate terms.
    """

    def __init__(
        self,
        model: Model,
        network: Network,
        settings: dict[str, Any],
        path: Path,
        choice: Estimate,
        *,
        origin: Origin | None = None,
        checks: Checked | None = None,
    ) -> None:
        self.specification = model.at(choice.parameters)
        self.terms = self.specification.terms.cpu()
        self.family = model.family
        self.names = pd.Index(model.terms.names, name="term")
        self.graph = network
        self.network = as_shown(network)
        self.settings = settings
        self.first_path = path
        self.estimate = choice
        self.origin = origin or Origin.of_settings(settings)
        self.checks = checks

    @classmethod
    def of(cls, outcome: Outcome, checks: Checked | None = None) -> Self:
        network = cast(Network, outcome.graph)
        return cls(
            outcome.model,
            network,
            outcome.settings,
            outcome.path,
            outcome.estimate,
            origin=outcome.origin,
            checks=checks,
        )

    def outcome(self, **changes: Any) -> Outcome:
        """The values that it was made from, with some of them changed."""
        outcome = Outcome(
            model=self.specification,
            graph=self.graph,
            settings=self.settings,
            path=self.first_path,
            estimate=self.estimate,
            origin=self.origin,
        )
        return replace(outcome, **changes)

    def with_checks(self, checks: Checked) -> Self:
        """The same fit with a record of its checks, which its table shows and its saved file keeps."""
        other = copy.copy(self)
        other.checks = checks
        return other

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("problem", "_reviews")}

    @cached_property
    def problem(self) -> Problem:
        """The likelihood of the dyads that were fitted."""
        return self.origin.problem or self.outcome().rebuilt_problem()

    @property
    def params(self) -> pd.Series:
        """The estimates: 0 for a term that is not selected.

        An MLE is ±inf if separated, and NaN if aliased or left open by separation.
        """
        values = self._shown(self.estimate.parameters, self.estimate.infinite, self.lam)
        return pd.Series(values, self.names, name="estimate")

    @property
    def method(self) -> str:
        """How ``params`` were found: ``exact``, ``pseudo-likelihood`` or ``mcmc``."""
        return self.estimate.method.key

    @property
    def bse(self) -> pd.Series:
        """The standard errors: NaN for a term that is not selected, or not identified."""
        return pd.Series(np.sqrt(self.estimate.covariance.diagonal()), self.names, name="std_error")

    @property
    def mc_error(self) -> pd.Series:
        """What MCMC or sampling adds: ``bse``² is the exact variance plus its square. 0 for an exact fit."""
        errors = self.estimate.mc_error
        return pd.Series(0 * self.bse if errors is None else errors, self.names, name="mc_error")

    @property
    def weights(self) -> pd.Series:
        """The penalty weights: 0 for an unpenalised term, and inf for an aliased one or an offset."""
        return pd.Series(self.estimate.path.weights, self.names, name="weight")

    @property
    def selected(self) -> list[str]:
        """The terms in the chosen model. A decay comes with its term."""
        support = self.estimate.support.copy()
        for k in self.terms.decays:
            support[k] = support[k - 1]
        return list(self.names[support])

    @property
    def llf(self) -> float:
        """The log-likelihood at ``params``. NaN where the estimator has none, as are ``aic`` and ``bic``."""
        return self.estimate.loglik if self.estimate.method.has_likelihood else math.nan

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided Wald p-values. They take the selected terms as given."""
        return self.own_table()["p_value"]

    @property
    def aic(self) -> float:
        """−2 ``llf`` + 2 × the number of selected terms."""
        return self.score("aic")

    @property
    def bic(self) -> float:
        """−2 ``llf`` + log N × the number of selected terms, with N the dyads that were fitted."""
        return self.score("bic")

    @property
    def lam(self) -> float:
        """The chosen λ."""
        return float(self.estimate.path.table["lambda"][self.estimate.row])

    @property
    def criterion(self) -> str:
        """What chose λ; empty if ``select`` was given λ itself."""
        return self.estimate.criterion

    @property
    def path(self) -> pd.DataFrame:
        """A row for each λ: lambda, df, loglik, the criteria, the KKT residual, and whether it converged.

        Where ties depend on each other, the criteria are those of a composite likelihood. They come from the
        further columns effective_df and pseudo_loglik, and loglik is NaN in rows with such a term. For
        counts, pseudo_loglik is L over the dispersion, but for a constant. Where the MLE by MCMC has selected
        the terms, the criteria come from relative_loglik, a quadratic that is 0 near that MLE.
        """
        path = self.estimate.path
        maximised = path.table["loglik"]
        if path.relative:
            return path.table.assign(
                loglik=math.nan,
                effective_df=path.table["df"] * 1.0,
                pseudo_loglik=math.nan,
                relative_loglik=maximised,
            )
        if path.sandwich is None:
            return path.table.copy()
        if not path.dispersion:
            loglik = maximised.mask([self.terms.couples(path.support(row)) for row in path.table.index])
        elif self.specification.random_effects:
            loglik = math.nan
        else:
            loglik = true_loglik(self.problem.ties, maximised)
        return path.table.assign(pseudo_loglik=maximised, loglik=loglik)

    @property
    def path_params(self) -> pd.DataFrame:
        """A row for each row of ``path``, and a column for each term."""
        path = self.estimate.path
        rows = [
            self._shown(path.parameters(row), np.where(lam == 0, path.separation.signs, 0), lam)
            for row, lam in enumerate(path.table["lambda"])
        ]
        return pd.DataFrame(rows, columns=list(self.names))

    @property
    def notices(self) -> list[Message]:
        """What a reader of these results should know, from reading the files to the standard errors.

        Each is text that also has a ``code``, a ``severity`` and ``subjects``.
        """
        return [*self.network.notices, *self.estimate.path.notices, *self.estimate.notices]

    @property
    def sample(self) -> pd.DataFrame:
        """By block and wave: ``Network.sample``, then nodes_used, ties_used, and ``why`` the rest went."""
        return analysed(self.graph)

    @property
    def dyads(self) -> dict[str, int]:
        """How many dyads served for ``selection``, and for any ``learning`` and ``holdout``."""
        return dict(self.estimate.path.dyads)

    @property
    def held_out(self) -> dict[str, float] | None:
        """With ``holdout``: the number of dyads and ties kept out, and the scores of ``evaluate`` on all."""
        return self.estimate.held_out

    @property
    def dispersion(self) -> float:
        """The variance of a count over its mean, by which L was divided. 1 for binary ties."""
        return self.estimate.parameters.dispersion or 1.0

    @property
    def random_effects(self) -> pd.DataFrame:
        """By node id, how much more it sends and receives than its attributes tell, in log-odds; and the SDs.

        The columns are sender, receiver, sender_sd and receiver_sd; or activity and activity_sd.
        """
        return self.effect_table(self._random_node_effects())

    @property
    def node_effects(self) -> pd.DataFrame:
        """The fixed or the random effects by node id. A fixed one is ±inf for a node that was set aside."""
        return self.effect_table(self.estimate.effect(FixedNodeEffects) or self._random_node_effects())

    @property
    def cov_re(self) -> pd.DataFrame:
        """Σ, the covariance of the random effects among nodes."""
        roles = self.network.roles
        return pd.DataFrame(self._random_node_effects().covariance, roles, roles, copy=True)

    @property
    def positions(self) -> pd.DataFrame:
        """The latent positions by node id, with a column for each dimension, the widest first."""
        if self.settings["latent"] and not self.specification.has(LatentPositions):
            return pd.DataFrame(np.empty((self.network.n_nodes, 0)), self.network.ids, [])
        return self.effect_table(self._fitted(LatentPositions, "latent positions", "latent"))

    @property
    def block_sd(self) -> float:
        """The SD of the blocks' random intercepts."""
        return float(self._fitted(BlockIntercepts, "intercepts of blocks", "block_effects").spread[0])

    @property
    def block_effects(self) -> pd.DataFrame:
        """By block, its likeliest intercept and the SD of that."""
        return self.effect_table(self._fitted(BlockIntercepts, "intercepts of blocks", "block_effects"))

    @property
    def varying(self) -> pd.DataFrame:
        """By term and block or wave: its own ``estimate``, with ``std_error``, ``ci_low`` and ``ci_high``.

        Each is shrunk towards the term's ``mean``. Then come the ``sd`` among them, with ``sd_low`` and
        ``sd_high``, and the ``p_value`` of the test that they do not differ.
        """
        tables = {}
        for fitted in self.estimate.effects:
            if isinstance(fitted.effect, RandomSlope):
                own = self.effect_table(fitted)
                mean = self.params[fitted.effect.term]
                sd = fitted.figure(0, 0)
                low, high = sd.interval or (math.nan, math.nan)
                table = wald_table(mean + own["departure"], own["std_error"], 0.05).drop(
                    columns=["z", "p_value"]
                )
                tables[fitted.effect.term] = table.assign(
                    mean=mean, sd=sd.value, sd_low=low, sd_high=high, p_value=fitted.p_value
                )
        if not tables:
            raise NoRandomEffects("No term of this fit varies. Name one in `varying`.")
        return pd.concat(tables, names=["term", "group"])

    @property
    def null_theta(self) -> np.ndarray:
        """(p,) the MLE with edges and reciprocity alone."""
        return self.problem.ties.null

    def effect_table(self, fitted: FittedEffect) -> pd.DataFrame:
        return fitted.effect.table(fitted, self.network)

    def cov_params(self) -> pd.DataFrame:
        """The covariance matrix of the selected terms."""
        selected = self.selected
        return pd.DataFrame(self.estimate.covariance, self.names, self.names).loc[selected, selected]

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Wald intervals, in the columns ci_low and ci_high."""
        return wald_table(self.params, self.bse, alpha)[["ci_low", "ci_high"]]

    def own_table(self, alpha: float = 0.05) -> pd.DataFrame:
        """The columns of ``Fit.table`` that need no other fit."""
        table = wald_table(self.params, self.bse, alpha)
        return table.assign(selected=self.names.isin(self.selected), weight=self.weights)

    def odds_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """What one more unit of each selected term multiplies the odds of a tie by, given the tie back.

        For counts it multiplies their mean, and the first column is rate_ratio.
        """
        names = [name for name in self.selected if name not in self.estimate.parameters.decays]
        with np.errstate(over="ignore"):
            ratios = np.exp(self.own_table(alpha).loc[names, ["estimate", "ci_low", "ci_high"]])
        return ratios.rename(columns={"estimate": "odds_ratio" if self.family.binary else "rate_ratio"})

    def rivals(self) -> pd.DataFrame:
        """The other sets of terms on the path that score within 2 of the chosen one, the best first.

        Returns:
            lambda, df, score, its difference from the best, and the terms that are added and dropped.
        """
        path = self.estimate.path
        chosen_row = self.estimate.row
        rows = path.contenders(self.criterion)[1:] if self.criterion else []
        scores = path.table[self.criterion or "loglik"]
        table = path.table.loc[rows, ["lambda", "df"]]
        table = table.assign(score=scores[rows], difference=scores[rows] - scores[chosen_row])
        chosen = path.support(chosen_row)
        table["added"] = pd.Series(
            [list(self.names[path.support(row) & ~chosen]) for row in rows], rows, object
        )
        table["dropped"] = pd.Series(
            [list(self.names[chosen & ~path.support(row)]) for row in rows], rows, object
        )
        return table.reset_index(drop=True)

    def select(
        self, criterion: str | float | None = None, *, refit: bool | None = None, cov_type: str | None = None
    ) -> Self:
        """Another choice from the same path: by a criterion's name, or at one of its values of λ.

        On the default grid, the new fit's path gains the rows at which that criterion is truly least.
        """
        if criterion is None:
            criterion = self.criterion or self.lam
        if refit is None:
            refit = self.estimate.refit
        known = self.outcome(origin=replace(self.origin, problem=self.problem))
        other = self.of(select_again(known, criterion, refit, cov_type or self.settings["cov_type"]))
        announce(notice for notice in other.estimate.notices if notice not in self.estimate.notices)
        return other

    @cached_property
    def refitted(self) -> Self | None:
        """The fit without the penalty. None where a module is lacking or the refit does not converge."""
        if self.lam == 0 or self.estimate.refit:
            return self
        with contextlib.suppress(InputError), warnings.catch_warnings(action="ignore", category=Notice):
            return self.select(refit=True)
        return None

    def score(self, criterion: str) -> float:
        """A criterion at ``params``. Fixed effects count as parameters. With latent positions it is NaN."""
        n_parameters = len(self.selected)
        if fixed := self.estimate.effect(FixedNodeEffects):
            n_parameters += int((~np.isnan(fixed.sds)).sum())
            if len(self.terms.absorbed) == 2:
                # In each block, senders and receivers share one constant.
                n_parameters -= int(self.network.block_codes.max()) + 1
        loglik = math.nan if self.specification.has(LatentPositions) else self.llf
        n_candidates = int(np.isfinite(self.weights).sum())
        return CRITERIA[criterion]()(loglik, n_parameters, self.dyads["selection"], n_candidates)

    def _fitted(self, kind: type[Effect], words: str, option: str) -> FittedEffect:
        fitted = self.estimate.effect(kind)
        if fitted is None:
            raise NoRandomEffects(f"This fit has no {words}. Fit with {option}=True.")
        return fitted

    def _random_node_effects(self) -> FittedEffect:
        if self.specification.has(FixedNodeEffects):
            raise NoRandomEffects("This fit's node effects are fixed. They are in node_effects.")
        return self._fitted(RandomNodeEffects, "random effects", "random_effects")

    def _shown(self, parameters: Parameters, infinite: np.ndarray, lam: float) -> np.ndarray:
        """(p,) θ as it is reported: with its infinite and unknown entries, and with the decays."""
        values = parameters.theta + 0.0  # which turns −0 into 0
        values[infinite != 0] = infinite[infinite != 0] * np.inf
        values[self.terms.forbidding] = -np.inf
        if lam == 0:
            values[self.estimate.path.aliased] = np.nan
        for k in self.terms.decays:
            values[k] = parameters.decays[self.names[k]] if parameters.theta[k - 1] else 0.0
        return values
