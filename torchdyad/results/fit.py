"""The result of a fit."""

import itertools
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Literal

import numpy as np
import pandas as pd
import torch
from scipy import special

from torchdyad.atomic import write_file
from torchdyad.estimation.path import Path
from torchdyad.estimation.problem import Problem
from torchdyad.estimation.search import Rules, refined
from torchdyad.estimation.stages import shares
from torchdyad.messages import InputError, announce, listing, progress_bar, unknown
from torchdyad.model import DyadModel
from torchdyad.model.sampling import draw_networks
from torchdyad.network import Network
from torchdyad.optim.penalty import PENALTIES
from torchdyad.options import FitOptions
from torchdyad.plugins import class_path
from torchdyad.results import goodness, inference, learned, prediction, storage, summary, tables
from torchdyad.results.choice import Choice, choose
from torchdyad.results.node_effects import NodeEffects
from torchdyad.training.runner import Runner, quietly

# The settings that still matter once the path is there. All are plain numbers or words.
_LASTING = (
    "seed",
    "holdout",
    "learn_share",
    "solver",
    "minibatches",
    "tol",
    "max_iter",
    "tile_size",
    "merge",
    "progress",
    "random_effects",
    "refine",
)


class NoRandomEffects(InputError, AttributeError):
    """Also an AttributeError, so that ``hasattr`` and debuggers can ask any fit for its random effects."""


class Fit:
    """The estimates at one λ, and the path that they were chosen from. ``fit`` and ``load`` return one.

    Attributes:
        network: The network as fitted, without any nodes that were left out.
        settings: Every option of the fit, as plain data.
    """

    def __init__(
        self, model: DyadModel, network: Network, settings: dict[str, Any], path: Path, choice: Choice
    ) -> None:
        self._model, self._path, self._choice = model.cpu(), path, choice
        self.network, self.settings = network, settings
        self._terms = pd.Index(model.terms.names, name="term")

    @property
    def params(self) -> pd.Series:
        """The estimates: 0 for a term that is not selected.

        An MLE is ±inf if separated, and NaN if aliased or left open by separation.
        """
        return pd.Series(
            self._shown(self._choice.theta, self._choice.infinite, self.lam), self._terms, name="estimate"
        )

    @property
    def bse(self) -> pd.Series:
        """The standard errors: NaN for a term that is not selected, or not identified."""
        return pd.Series(np.sqrt(self._choice.covariance.diagonal()), self._terms, name="std_error")

    @property
    def weights(self) -> pd.Series:
        """The penalty weights: 0 for an unpenalised term, and inf for an aliased one."""
        return pd.Series(self._path.weights, self._terms, name="weight")

    @property
    def selected(self) -> list[str]:
        """The terms in the chosen model."""
        return list(self._terms[self._path.support(self._choice.row)])

    @property
    def llf(self) -> float:
        """The log-likelihood at ``params``."""
        return self._choice.loglik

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
        """A row for each λ: lambda, df, loglik, the criteria, the KKT residual, and whether it converged."""
        return self._path.table.copy()

    @property
    def path_params(self) -> pd.DataFrame:
        """A row for each row of ``path``, and a column for each term."""
        path = self._path
        rows = [
            self._shown(theta, np.where(lam == 0, path.separation.signs, 0), lam)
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
        return self._node_effects().table(self.network.ids)

    @property
    def cov_re(self) -> pd.DataFrame:
        """Σ, the covariance of the random effects among nodes."""
        effects = self._node_effects()
        return pd.DataFrame(effects.covariance, effects.roles, effects.roles, copy=True)

    def cov_params(self) -> pd.DataFrame:
        """The covariance matrix of the selected terms."""
        return pd.DataFrame(self._choice.covariance, self._terms, self._terms).loc[
            self.selected, self.selected
        ]

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Wald intervals, in the columns ci_low and ci_high."""
        return tables.wald_table(self.params, self.bse, alpha)[["ci_low", "ci_high"]]

    def table(self, alpha: float = 0.05) -> pd.DataFrame:
        """Every candidate term: estimate, std_error, z, p_value, ci_low, ci_high, selected and weight."""
        return tables.wald_table(self.params, self.bse, alpha).assign(
            selected=self._terms.isin(self.selected), weight=self.weights
        )

    def summary(self) -> summary.Summary:
        """The selected effects, each criterion's choice and the notices, as text."""
        return summary.summarize(self)

    def to_markdown(self) -> str:
        """The selected effects as a Markdown table."""
        return tables.effects(self).to_markdown()

    def to_latex(self) -> str:
        """The selected effects as a LaTeX table. It needs the package booktabs."""
        return tables.effects(self).to_latex()

    def select(
        self, criterion: str | float | None = None, *, refit: bool | None = None, cov_type: str | None = None
    ) -> "Fit":
        """Another choice from the same path: by a criterion's name, or at one of its values of λ.

        On the default grid, the new fit's path gains the rows at which that criterion is truly least.
        """
        old = self._choice
        options = FitOptions(
            refit=old.refit if refit is None else refit,
            cov_type=cov_type or old.cov_type,  # type: ignore[arg-type]
            random_effects=self.settings["random_effects"],
        )
        wanted = (old.criterion or self.lam) if criterion is None else criterion
        wanted = wanted.lower() if isinstance(wanted, str) else wanted
        with quietly():
            path = refined(self._problem, self._path, wanted, self._rules) if self._rules else self._path
            choice = choose(self._problem, path, wanted, options.refit, options.cov_type)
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
            "cov_type": options.cov_type,
        }
        other = Fit(self._model, self.network, self.settings | changed, path, choice)
        other._problem, other._rules = self._problem, self._rules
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
        """What one more unit of each selected term multiplies the odds of a tie by, given the tie back."""
        with np.errstate(over="ignore"):
            ratios = np.exp(self.table(alpha).loc[self.selected, ["estimate", "ci_low", "ci_high"]])
        return ratios.rename(columns={"estimate": "odds_ratio"})

    def marginal_effects(self, alpha: float = 0.05) -> pd.DataFrame:
        """The change in a tie's probability for a unit of each selected term, averaged over all pairs.

        It is the derivative through that tie's own logit; standard errors are by the delta method.
        Random effects are taken as fitted, and the mean slope, which the degrees then fix, as known.
        """
        theta = self._choice.theta
        slope, gradient = inference.marginal_slope(self._problem.given(self._modes), theta)
        jacobian = slope * np.eye(len(theta)) + np.outer(theta, gradient) * (self._modes is None)
        variance = ((jacobian @ np.nan_to_num(self._choice.covariance)) * jacobian).sum(1)
        errors = (pd.Series(variance, self._terms).where(self.bse.notna() & (variance > 0))) ** 0.5
        table = tables.wald_table((self.params * slope).where(np.isfinite(self.params)), errors, alpha)
        return table.loc[[name for name in self.selected if name not in ("edges", "reciprocity")]]

    def wald_test(self, terms: str | Sequence[str]) -> pd.Series:
        """Test that several selected terms are all zero. ``"sender(office)"`` stands for all its levels."""
        names = []
        for name in [terms] if isinstance(terms, str) else terms:
            found = [
                term.name
                for term in self._model.terms.entries
                if name in (term.name, f"{term.role}({term.subject})")
            ]
            if not found:
                raise unknown("term", name, self._terms)
            names += [each for each in found if each not in names]
        lacking = [name for name in names if np.isnan(self.bse[name])]
        if lacking:
            raise InputError(
                f"{listing(lacking)}: not selected or not identified, so there is nothing to test. "
                "For a test of any terms, fit with lambdas=[0]."
            )
        z = (self.params / self.bse)[names].to_numpy()
        correlation = self.cov_params().loc[names, names].to_numpy() / np.outer(
            self.bse[names], self.bse[names]
        )
        if not names or np.linalg.eigvalsh(correlation)[0] <= 0:
            raise InputError(
                "These terms have no positive definite covariance. Test fewer, or use cov_type='model'."
            )
        statistic = float(z @ np.linalg.solve(correlation, z))
        return pd.Series(
            {"chi2": statistic, "df": len(names), "p_value": special.chdtrc(len(names), statistic)}
        )

    def predict(self, pairs: Any, nodes: Any = None) -> pd.DataFrame:
        """The probability of the tie source → target; if directed, also of the dyad's four outcomes.

        Args:
            pairs: A list of (source, target) ids, or a DataFrame with those columns.
            nodes: A node table for ids that the fit has not seen, or with other attributes for some
                that it has. Known ids keep their random effects; new ones are averaged over Σ.
        """
        return prediction.predict(
            self._model, self.network, self._choice.theta, self._choice.effects, pairs, nodes
        )

    def top_ties(self, k: int = 10) -> pd.DataFrame:
        """The k likeliest ties that are absent or unobserved.

        Memory does not grow with the number of dyads.
        """
        return prediction.likeliest(self._model, self.network, self._choice.theta, self._modes, k)

    def simulate(self, seed: int | None = None, effects: Literal["fitted", "new"] = "fitted") -> Network:
        """A network on the same nodes, drawn exactly from the fitted model.

        Args:
            effects: Whether nodes keep their fitted random effects, or get new ones drawn from Σ.
        """
        drawn = next(self._draws(seed, effects))
        used = "their fitted random effects" if effects == "fitted" else "new random effects, drawn from Σ"
        return (
            replace(drawn, notices=(f"The simulated nodes have {used}.",)) if self._choice.effects else drawn
        )

    def gof(
        self, simulations: int = 100, seed: int = 0, effects: Literal["fitted", "new"] = "fitted"
    ) -> pd.DataFrame:
        """Degrees, mutual pairs, shared partners, distances and mixing, beside those of simulated networks.

        The model has no transitivity, so it should be expected to give too few shared partners.
        ``effects`` is as in ``simulate``; with random effects, the table's ``attrs`` repeat it.

        Returns:
            By statistic and value: the observed count; the simulations' mean, and 95% range from low to
            high; a p-value.
        """
        if not isinstance(simulations, int) or simulations < 1:
            raise InputError(f"simulations must be a whole number of at least 1, not {simulations!r}.")
        draws = progress_bar(
            "simulating",
            self.settings["progress"],
            iterable=itertools.islice(self._draws(seed, effects), simulations),
            total=simulations,
        )
        table = goodness.goodness_of_fit(self.network, draws, self._model.terms.columns, seed)
        table.attrs = {"effects": effects} if self._choice.effects else {}
        return table

    def embedding(self, term: str | None = None) -> pd.DataFrame:
        """The nodes as a learned term encodes them, by id. ``term`` is needed if there are several."""
        return learned.embedding(self._model.terms, self.network, self._path.learned, term)

    def importance(self, term: str | None = None) -> pd.DataFrame:
        """Each column's share of the change in a learned term when it is shuffled, and any bandwidths."""
        return learned.importance(self._model.terms, self.network, self._path.learned, term)

    def save(self, file: str | os.PathLike) -> None:
        """Write the whole fit, with its network, for ``torchdyad.load``."""
        write_file(file, self._packed())

    def report(self, file: str | os.PathLike, gof: int | None = None) -> None:
        """Write one self-contained HTML page.

        ``gof`` is the number of simulations: by default some, if they are quick.
        """
        from torchdyad.results.report import render

        write_file(file, render(self, gof).encode())

    @cached_property
    def _problem(self) -> Problem:
        options = FitOptions(**{name: self.settings[name] for name in _LASTING})
        return Problem(
            self._model, self.network, shares(options, bool(self._path.learned))["selection"], Runner(options)
        )

    @cached_property
    def _rules(self) -> Rules | None:
        """Those of a loaded fit. Nothing that a file names is imported, so its penalty must be ours."""
        saved = self.settings["penalty"]
        name = saved if isinstance(saved, str) else saved["class_path"]
        kinds = [
            kind
            for key, kind in PENALTIES.items()
            if name.lower() == key or name in (class_path(kind), f"torchdyad.optim.{kind.__name__}")
        ]
        return Rules(None, kinds[0]()) if kinds else None

    def _packed(self) -> bytes:
        return storage.pack(self._model, self.network, self.settings, self._path, self._choice)

    @property
    def _modes(self) -> np.ndarray | None:
        return self._choice.effects.modes if self._choice.effects else None

    def _node_effects(self) -> NodeEffects:
        if self._choice.effects is None:
            raise NoRandomEffects("This fit has no random effects. Fit with random_effects=True.")
        return self._choice.effects

    def _draws(self, seed: int | None, effects: str) -> Iterator[Network]:
        if effects not in ("fitted", "new"):
            raise unknown("effects", effects, ("fitted", "new"))
        rng = np.random.default_rng(seed)
        source = partial(self._node_effects().draw, rng) if effects == "new" else lambda: self._modes
        return draw_networks(self._model, self.network, self._choice.theta, rng, source)

    def _shown(self, theta: np.ndarray, infinite: np.ndarray, lam: float) -> np.ndarray:
        values = np.where(infinite == 0, theta + 0.0, np.where(infinite == 0, 1, infinite) * np.inf)
        return np.where(self._path.aliased & (lam == 0), np.nan, values)

    def __repr__(self) -> str:
        return f"<Fit: {len(self.selected)} of {len(self._terms)} terms at λ = {self.lam:.4g}; see summary()>"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def load(file: str | os.PathLike, modules: Mapping[str, torch.nn.Module] | None = None) -> Fit:
    """Open a saved fit. Nothing in the file is run or imported.

    Args:
        modules: For each term with a similarity, node effect or encoder of your own, a new instance of that
            similarity or effect; its weights are restored. Without it, the fit has its tables but
            cannot predict.
    """
    return Fit(*storage.unpack(file, modules or {}))
