"""The estimates at one λ, with their errors, and the path that they were chosen from."""

import contextlib
import math
import re
import warnings
from dataclasses import replace
from functools import cached_property
from typing import Any, Self, cast

import numpy as np
import pandas as pd

from torchdyad.estimators.block_effects import BlockIntercepts
from torchdyad.estimators.choice import Choice, choose
from torchdyad.estimators.covariance import marginal_slope
from torchdyad.estimators.node_effects import NodeEffects
from torchdyad.fitting.dispersion import true_loglik
from torchdyad.fitting.problem import Problem
from torchdyad.formula.screening import as_shown
from torchdyad.messages import InputError, Notice, announce
from torchdyad.model.module import DyadModel
from torchdyad.network import Network
from torchdyad.options import FitOptions, keywords
from torchdyad.results import learned
from torchdyad.results.settings import all_options, lasting_options, rules_of
from torchdyad.results.wald import wald_table
from torchdyad.selection.path import Path
from torchdyad.selection.search import Rules, refined
from torchdyad.selection.stages import fit_path, partitions
from torchdyad.support.plugins import describe
from torchdyad.training.criteria import CRITERIA
from torchdyad.training.runner import Runner, quietly


class NoRandomEffects(InputError, AttributeError):
    """Also an AttributeError, so that ``hasattr`` and debuggers can ask any fit for its random effects."""


class Estimates:
    """The numbers of a ``Fit``.

    Attributes:
        network: The network as fitted, without any nodes that were left out.
        settings: Every option of the fit, as plain data.
    """

    def __init__(
        self, model: DyadModel, network: Network, settings: dict[str, Any], path: Path, choice: Choice
    ) -> None:
        self._model, self._path, self._choice = _model_at(model, choice.decays, 1.0).cpu(), path, choice
        self._network, self.network, self.settings = network, as_shown(network), settings
        self._terms = pd.Index(model.terms.names, name="term")

    @classmethod
    def _of(cls, network: Network, options: FitOptions) -> Self:
        with quietly():
            problem, path = fit_path(network, options)
            rules = Rules.of(options)
            path = refined(problem, path, path.criterion, rules)
            refit = options.refit or options.estimate == "mle"
            choice = choose(problem, path, path.criterion, refit, options.errors, rules.penalty)
        result = cls(problem.model, cast(Network, problem.network), describe(keywords(options)), path, choice)
        result._rules, result._options = rules, replace(options, callbacks=[], logger=None, trainer={})
        if problem.runner.ranks == 1 and problem.runner.device.type == "cpu" and not problem.runner.spawns:
            # Its tiles and its last information serve the refit that usually follows.
            problem.runner.callbacks, problem.runner.loggers = [], []
            result._problem = problem
        return result

    @property
    def params(self) -> pd.Series:
        """The estimates: 0 for a term that is not selected.

        An MLE is ±inf if separated, and NaN if aliased or left open by separation.
        """
        choice = self._choice
        return pd.Series(
            self._shown(choice.theta, choice.infinite, self.lam, choice.decays), self._terms, name="estimate"
        )

    @property
    def method(self) -> str:
        """How ``params`` were found: ``exact``, ``pseudo-likelihood`` or ``mcmc``."""
        return self._choice.method

    @property
    def bse(self) -> pd.Series:
        """The standard errors: NaN for a term that is not selected, or not identified."""
        return pd.Series(np.sqrt(self._choice.covariance.diagonal()), self._terms, name="std_error")

    @property
    def mc_error(self) -> pd.Series:
        """What MCMC or sampling adds: ``bse``² is the exact variance plus its square. 0 for an exact fit."""
        errors = self._choice.mc_error
        return pd.Series(0 * self.bse if errors is None else errors, self._terms, name="mc_error")

    @property
    def weights(self) -> pd.Series:
        """The penalty weights: 0 for an unpenalised term, and inf for an aliased one or an offset."""
        return pd.Series(self._path.weights, self._terms, name="weight")

    @property
    def selected(self) -> list[str]:
        """The terms in the chosen model."""
        support, decays = self._path.support_of(self._choice.theta, self.lam), list(self._model.terms.decays)
        support = support.copy()
        support[decays] = support[[k - 1 for k in decays]]
        return list(self._terms[support])

    @property
    def llf(self) -> float:
        """The log-likelihood at ``params``. NaN for a pseudo-likelihood, as are ``aic`` and ``bic``."""
        return math.nan if self.method == "pseudo-likelihood" else self._choice.loglik

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided Wald p-values. They take the selected terms as given."""
        return self._table()["p_value"]

    @property
    def aic(self) -> float:
        """−2 ``llf`` + 2 × the number of selected terms."""
        return self._score("aic")

    @property
    def bic(self) -> float:
        """−2 ``llf`` + log N × the number of selected terms, with N the dyads that were fitted."""
        return self._score("bic")

    @property
    def lam(self) -> float:
        """The chosen λ."""
        return float(self._path.table["lambda"][self._choice.row])

    @property
    def criterion(self) -> str:
        """What chose λ; empty if ``select`` was given λ itself."""
        return self._choice.criterion

    @property
    def path(self) -> pd.DataFrame:
        """A row for each λ: lambda, df, loglik, the criteria, the KKT residual, and whether it converged.

        Where ties depend on each other, the criteria are those of a composite likelihood. They come from the
        further columns effective_df and pseudo_loglik, and loglik is NaN in rows with such a term. For
        counts, pseudo_loglik is L over the dispersion, but for a constant.
        """
        path, terms = self._path, self._model.terms
        if path.sandwich is None:
            return path.table.copy()
        if path.dispersion:
            own = math.nan if self._problem.mixed else true_loglik(self._problem.ties, path.table["loglik"])
            return path.table.assign(pseudo_loglik=path.table["loglik"], loglik=own)
        coupled = [terms.couples(path.support(row)) for row in path.table.index]
        return path.table.assign(
            pseudo_loglik=path.table["loglik"], loglik=path.table["loglik"].mask(coupled)
        )

    @property
    def path_params(self) -> pd.DataFrame:
        """A row for each row of ``path``, and a column for each term."""
        path = self._path
        rows = [
            self._shown(theta, np.where(lam == 0, path.separation.signs, 0), lam, path.decays)
            for theta, lam in zip(path.thetas, path.table["lambda"], strict=True)
        ]
        return pd.DataFrame(rows, columns=list(self._terms))

    @property
    def notices(self) -> list[str]:
        """What a reader of these results should know, from reading the files to the standard errors."""
        return [*self.network.notices, *self._path.notices, *self._choice.notices]

    @property
    def dyads(self) -> dict[str, int]:
        """How many dyads served for ``selection``, and for any ``learning`` and ``holdout``."""
        return dict(self._path.dyads)

    @property
    def held_out(self) -> dict[str, float] | None:
        """With ``holdout``: the number of dyads and ties kept out, their loglik, and average_precision."""
        return self._choice.held_out

    @property
    def random_effects(self) -> pd.DataFrame:
        """By node id, how much more it sends and receives than its attributes tell, in log-odds; and the SDs.

        The columns are sender, receiver, sender_sd and receiver_sd; or activity and activity_sd.
        """
        return self._random_effects().table(self.network.ids)

    @property
    def node_effects(self) -> pd.DataFrame:
        """The fixed or the random effects by node id. A fixed one is ±inf for a node that was set aside."""
        return self._node_effects().table(self.network.ids)

    @property
    def positions(self) -> pd.DataFrame:
        """The latent positions by node id, with a column for each dimension, the widest first."""
        if not self.settings["latent"]:
            raise NoRandomEffects("This fit has no latent positions. Fit with latent=True.")
        latent = np.empty((self.network.n_nodes, 0)) if self.network.latent is None else self.network.latent
        return pd.DataFrame(
            latent, self.network.ids, [f"z{k + 1}" for k in range(latent.shape[1])], copy=True
        )

    @property
    def dispersion(self) -> float:
        """The variance of a count over its mean, by which L was divided. 1 for binary ties."""
        return self._path.dispersion or 1.0

    @property
    def cov_re(self) -> pd.DataFrame:
        """Σ, the covariance of the random effects among nodes."""
        effects = self._random_effects()
        return pd.DataFrame(effects.covariance, effects.roles, effects.roles, copy=True)

    @property
    def block_sd(self) -> float:
        """The SD of the blocks' random intercepts."""
        return self._block_intercepts().sd

    @property
    def block_effects(self) -> pd.DataFrame:
        """By block, its likeliest intercept and the SD of that."""
        return self._block_intercepts().table(self.network)

    def cov_params(self) -> pd.DataFrame:
        """The covariance matrix of the selected terms."""
        return pd.DataFrame(self._choice.covariance, self._terms, self._terms).loc[
            self.selected, self.selected
        ]

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Wald intervals, in the columns ci_low and ci_high."""
        return wald_table(self.params, self.bse, alpha)[["ci_low", "ci_high"]]

    def table(self, alpha: float = 0.05) -> pd.DataFrame:
        """Every candidate term: estimate, std_error, z, p_value, ci_low, ci_high, selected and weight.

        Then come refit_estimate and refit_std_error, of the MLE on the selected terms; and holds_up: whether
        the model with random node effects selects the term too. That, checked_estimate, checked_std_error and
        checked_excludes_zero, of the 95% interval, are empty unless ``checked`` has led past the refit.
        """
        refit, held = self._refit, self._choice.holds_up
        checked = pd.DataFrame(
            {"estimates": np.nan, "errors": np.nan} | (self._choice.checked or {}), self._terms
        )
        clear = wald_table(checked["estimates"], checked["errors"], 0.05)["p_value"] < 0.05
        return self._table(alpha).assign(
            refit_estimate=refit.params if refit else np.nan,
            refit_std_error=refit.bse if refit else np.nan,
            holds_up=np.nan if held is None else pd.Series(held, dtype=object),
            checked_estimate=checked["estimates"],
            checked_std_error=checked["errors"],
            checked_excludes_zero=clear.astype(object).where(checked["errors"].notna()).infer_objects(),
        )

    def _table(self, alpha: float = 0.05) -> pd.DataFrame:
        return wald_table(self.params, self.bse, alpha).assign(
            selected=self._terms.isin(self.selected), weight=self.weights
        )

    def select(
        self, criterion: str | float | None = None, *, refit: bool | None = None, cov_type: str | None = None
    ) -> Self:
        """Another choice from the same path: by a criterion's name, or at one of its values of λ.

        On the default grid, the new fit's path gains the rows at which that criterion is truly least.
        """
        old = self._choice
        options = FitOptions(
            refit=old.refit if refit is None else refit,
            cov_type=cast(Any, cov_type or self.settings["cov_type"]),
            random_effects=self.settings["random_effects"],
            block_effects=self.settings["block_effects"],
            family=self.settings["family"],
        )
        wanted = (old.criterion or self.lam) if criterion is None else criterion
        wanted = wanted.lower() if isinstance(wanted, str) else wanted
        with quietly():
            path = refined(self._problem, self._path, wanted, self._rules) if self._rules else self._path
            choice = choose(
                self._problem,
                path,
                wanted,
                options.refit,
                options.errors,
                self._rules.penalty if self._rules else None,
            )
        if not self._rules and path.gradients is not None and wanted not in path.searched:
            notice = (
                "A saved fit does not hold your own penalty, so this choice is among the points of its "
                "path as they are. For the exact choice, fit again."
            )
            choice = replace(choice, notices=[*choice.notices, notice])
        announce(notice for notice in choice.notices if notice not in old.notices)
        changed = {
            "criterion": choice.criterion or self.settings["criterion"],
            "refit": options.refit,
            "cov_type": options.errors,
        }
        other = type(self)(self._model, self._network, self.settings | changed, path, choice)
        other._problem, other._rules = self._problem, self._rules
        other._options = self._options and replace(
            self._options,
            criterion=self._options.criterion if choice.criterion == old.criterion else changed["criterion"],
            refit=options.refit,
            cov_type=options.cov_type,
        )
        return other

    def rivals(self) -> pd.DataFrame:
        """The other sets of terms on the path that score within 2 of the chosen one, the best first.

        Returns:
            lambda, df, score, its difference from the best, and the terms that are added and dropped.
        """
        path, chosen = self._path, self._path.support(self._choice.row)
        rows = path.contenders(self.criterion)[1:] if self.criterion else []
        scores = path.table[self.criterion or "loglik"]
        table = path.table.loc[rows, ["lambda", "df"]].assign(
            score=scores[rows], difference=scores[rows] - scores[self._choice.row]
        )
        for name, sign in (("added", 1), ("dropped", -1)):
            changes = [list(self._terms[path.support(row).astype(int) - chosen == sign]) for row in rows]
            table[name] = pd.Series(changes, rows, object)
        return table.reset_index(drop=True)

    def odds_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """What one more unit of each selected term multiplies the odds of a tie by, given the tie back.

        For counts it multiplies their mean, and the first column is rate_ratio.
        """
        with np.errstate(over="ignore"):
            ratios = np.exp(self._table(alpha).loc[self.selected, ["estimate", "ci_low", "ci_high"]])
        ratios = ratios.drop(self._terms[list(self._model.terms.decays)], errors="ignore")
        return ratios.rename(
            columns={"estimate": "odds_ratio" if self._model.family.binary else "rate_ratio"}
        )

    def marginal_effects(self, alpha: float = 0.05) -> pd.DataFrame:
        """The change in a tie's probability for a unit of each selected term, averaged over all pairs.

        It is the derivative through that tie's own logit; standard errors are by the delta method.
        Random effects are taken as fitted, and the mean slope, which the degrees then fix, as known.
        """
        if self._network.separated:
            raise InputError("Making and keeping ties have no common average pair. Report the odds ratios.")
        theta = self._choice.theta
        problem = self._problem.of(self._model.terms, "") if self._choice.decays else self._problem
        slope, gradient = marginal_slope(problem.given(self._modes), theta)
        jacobian = slope * np.eye(len(theta)) + np.outer(theta, gradient) * (self._modes is None)
        variance = ((jacobian @ np.nan_to_num(self._choice.covariance)) * jacobian).sum(1)
        errors = (pd.Series(variance, self._terms).where(self.bse.notna() & (variance > 0))) ** 0.5
        table = wald_table((self.params * slope).where(np.isfinite(self.params)), errors, alpha)
        return table.loc[
            [
                name
                for name in self.selected
                if not re.fullmatch(r"(\w+:)?(edges|(reciprocity|asymmetric).*)|.*\.decay", name)
            ]
        ]

    def embedding(self, term: str | None = None) -> pd.DataFrame:
        """The nodes as a learned term encodes them, by id. ``term`` is needed if there are several."""
        return learned.embedding(self._model.terms, self._network, self._path.learned, term)

    def importance(self, term: str | None = None) -> pd.DataFrame:
        """Each column's share of the change in a learned term when it is shuffled, and any bandwidths."""
        return learned.importance(self._model.terms, self._network, self._path.learned, term)

    @cached_property
    def _refit(self) -> Self | None:
        """None where a module is lacking or the refit does not converge."""
        if self.lam == 0 or self._choice.refit:
            return self
        with contextlib.suppress(InputError), warnings.catch_warnings(action="ignore", category=Notice):
            return self.select(refit=True)
        return None

    @cached_property
    def _options(self) -> FitOptions | None:
        return all_options(self.settings)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update({"_network": state["network"]} | state)

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: value
            for name, value in self.__dict__.items()
            if name not in ("_problem", "_options", "_reviews")
        }

    @cached_property
    def _problem(self) -> Problem:
        options = lasting_options(self.settings)
        return Problem(
            _model_at(self._model, self._path.decays, self._path.dispersion),
            self._network,
            partitions(options, bool(self._path.learned))["selection"],
            Runner(options),
        )

    @cached_property
    def _rules(self) -> Rules | None:
        return rules_of(self.settings)

    @property
    def _modes(self) -> np.ndarray | None:
        return self._choice.modes(self.network)

    def _node_effects(self) -> NodeEffects:
        if self._choice.effects is None:
            raise NoRandomEffects("This fit has no random effects. Fit with random_effects=True.")
        return self._choice.effects

    def _random_effects(self) -> NodeEffects:
        if self._node_effects().fixed:
            raise NoRandomEffects("This fit's node effects are fixed. They are in node_effects.")
        return self._node_effects()

    def _block_intercepts(self) -> BlockIntercepts:
        if self._choice.blocks is None:
            raise NoRandomEffects("This fit has no intercepts of blocks. Fit with block_effects=True.")
        return self._choice.blocks

    def _score(self, criterion: str) -> float:
        effects, free = self._choice.effects, len(self.selected)
        if effects and effects.fixed:
            both = len(self._model.terms.absorbed) == 2
            free += int((~np.isnan(effects.sds)).sum()) - both * (int(self.network.block_codes.max()) + 1)
        sizes = free, self.dyads["selection"], int(np.isfinite(self.weights).sum())
        return CRITERIA[criterion]()(self.llf if self.network.latent is None else math.nan, *sizes)

    def _shown(self, theta: np.ndarray, infinite: np.ndarray, lam: float, decays: list[float]) -> np.ndarray:
        values = np.where(infinite == 0, theta + 0.0, np.where(infinite == 0, 1, infinite) * np.inf)
        values = np.where(self._path.aliased & (lam == 0), np.nan, values)
        for k, decay in zip(self._model.terms.decays, decays, strict=True):
            values[k] = decay * (theta[k - 1] != 0)
        return values

    @cached_property
    def _active(self) -> tuple[DyadModel, np.ndarray]:
        """The model and θ without the dependent terms that are zero."""
        terms, theta = self._model.terms, self._choice.theta
        kept = ~terms.dependent | (theta != 0)
        return (self._model, theta) if kept.all() else (DyadModel(terms.subset(kept)), theta[kept])


def _model_at(model: DyadModel, decays: list[float], dispersion: float | None) -> DyadModel:
    terms = model.terms if list(model.terms.decays.values()) == decays else model.terms.with_decays(decays)
    terms = terms if terms.dispersion in (None, dispersion) else terms.but(dispersion=dispersion)
    return model if terms is model.terms else DyadModel(terms)
