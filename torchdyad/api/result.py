"""``Fit``: one front for what ``results`` computes, ``checks`` finds and ``report`` shows."""

import copy
import os
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd
import torch

from torchdyad.checks.review import Review, review
from torchdyad.compat.formats import upgraded
from torchdyad.estimators.ranking import HITS
from torchdyad.io.files import read_file
from torchdyad.messages import InputError, Message, announce, first_line, listing, printable, require_format
from torchdyad.model.module import DyadModel
from torchdyad.network import Network
from torchdyad.report import summary, tables
from torchdyad.report.comparison import compare
from torchdyad.report.formula import formula_of
from torchdyad.results import drawing, evaluation, hypotheses, learned, marginal, predicting
from torchdyad.results.estimates import Checked, Estimates
from torchdyad.results.saving import archive, schema
from torchdyad.results.wald import wald_table
from torchdyad.support.atomic import write_file

__all__ = ["Fit", "compare", "load"]


class Fit(Estimates):
    """The estimates at one λ, and the path that they were chosen from. ``fit`` and ``load`` return one."""

    @cached_property
    def model(self) -> DyadModel:
        """The ``nn.Module`` with the reported θ and any random effects. Training it leaves the fit as it is.

        Where an estimate is infinite, θ holds a large number.
        """
        model = DyadModel(copy.deepcopy(self.terms))
        model.theta.data = torch.tensor(self.estimate.theta)
        for term in (part for whole in model.terms.entries for part in whole.simple()):
            if term.name in self.estimate.path.learned and (part := model.terms.part(term)):
                part[1].requires_grad_()
        model.give_effects(self.network.labels, self.estimate.added(self.network), self.network.latent)
        return model

    @cached_property
    def held_out(self) -> dict[str, float] | None:
        """The scores of ``evaluate`` on all that was kept out: by ``holdout``, or as ``test``.

        For a share of the dyads, ``dyads`` stands in place of ``pairs``, and ``loglik`` is of whole dyads.
        """
        return self.estimate.held_out or evaluation.on_test_pairs(self)

    @property
    def formula(self) -> str:
        """The selected model in ergm's syntax.

        Terms that ergm lacks get a notice, and a comment at the end.
        """
        text, lacking = formula_of(self.terms, self.selected, self.graph, self.settings.get("constraints"))
        if lacking:
            notice = f"ergm has no term for {listing(lacking, None)}, so the formula is of a smaller model."
            announce([Message("not_in_ergm", notice, lacking)])
        return text

    def checked(self, second_model: bool | None = None) -> "Fit":
        """The fit that a report leads with: the refit, with what the checks have shown it to lack.

        Args:
            second_model: True makes all checks, and False none. By default each is made where the data
                call for it, if it should take under about a minute or not much longer than this fit. On a
                large network that may be on a sample of the dyads.
        """
        reviewed = self.review(second_model)
        announce(notice for notice in reviewed.lead.notices if notice not in self.notices)
        announce(skipped.notice for skipped in reviewed.skipped.values())
        return reviewed.lead

    def review(self, second_model: bool | None = None) -> Review["Fit"]:
        """All that the checks have found. It is computed once for each ``second_model``."""
        if second_model not in self._reviews:
            self._reviews[second_model] = review(self, second_model)
        return self._reviews[second_model]

    @cached_property
    def _reviews(self) -> dict[bool | None, Review["Fit"]]:
        return {}

    def table(self, alpha: float = 0.05, checked: bool = False) -> pd.DataFrame:
        """Every candidate term: estimate, std_error, z, p_value, ci_low, ci_high, selected and weight.

        Then come refit_estimate and refit_std_error, of the fit without the penalty. The last four columns
        are those of the checks: holds_up, whether the model with random node effects selects the term too;
        and checked_estimate, checked_std_error and checked_excludes_zero, of the 95% interval. They are
        empty where the checks lead to no other model.

        Args:
            checked: Whether to make the checks for those columns. A fit from the command line has them
                already.
        """
        checks = self.review().summary() if checked else self.checks or Checked(title="")
        estimates = pd.Series(checks.estimates or np.nan, self.names, float)
        errors = pd.Series(checks.errors or np.nan, self.names, float)
        excludes_zero = wald_table(estimates, errors, 0.05)["p_value"] < 0.05
        refit = self.refitted
        return self.own_table(alpha).assign(
            refit_estimate=refit.params if refit else np.nan,
            refit_std_error=refit.bse if refit else np.nan,
            holds_up=np.nan if checks.holds_up is None else pd.Series(checks.holds_up, dtype=object),
            checked_estimate=estimates,
            checked_std_error=errors,
            checked_excludes_zero=excludes_zero.astype(object).where(errors.notna()).infer_objects(),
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

    def to_word(self, file: str | os.PathLike) -> None:
        """Write the selected effects as a table in a Word document."""
        tables.effects(self).to_word(file)

    def wald_test(self, terms: str | Sequence[str]) -> pd.Series:
        """Test that several selected terms are all zero. ``"sender(office)"`` stands for all its levels."""
        return hypotheses.wald_test(self, terms)

    def lr_test(self, smaller: "Fit") -> pd.Series:
        """The likelihood-ratio test against a nested fit of the same dyads. Neither may be shrunken."""
        return hypotheses.lr_test(self, smaller)

    def marginal_effects(self, alpha: float = 0.05) -> pd.DataFrame:
        """The change in a tie's probability for a unit of each selected term, averaged over all pairs.

        It is the derivative through that tie's own logit; standard errors are by the delta method.
        Random effects are taken as fitted, and the mean slope, which the degrees then fix, as known.
        """
        return marginal.marginal_effects(self, alpha)

    def embedding(self, term: str | None = None) -> pd.DataFrame:
        """The nodes as a learned term encodes them, by id. ``term`` is needed if there are several."""
        return learned.embedding(self, term)

    def importance(self, term: str | None = None) -> pd.DataFrame:
        """Each column's share of the change in a learned term when it is shuffled, and any bandwidths."""
        return learned.importance(self, term)

    def predict(
        self,
        pairs: Any,
        nodes: Any = None,
        *,
        ties: Any = None,
        as_tensor: bool = False,
        device: str | None = None,
    ) -> Any:
        """The probability of the tie source → target; if directed, also of the dyad's four outcomes.

        With waves, it is a forecast of the wave after the last. For counts, it is the ``expected`` one.

        Args:
            pairs: A list of (source, target) ids, a DataFrame with those columns, or a (2, m) tensor of them.
            nodes: A node table for ids that the fit has not seen, or with other attributes for some
                that it has. Known ids keep their random effects; new ones are averaged over Σ.
            ties: Further ties that are known, such as those of new nodes, given as ``pairs`` are. Closure
                counts them, and an encoder that sees the ties gets them.
            as_tensor: Whether to return only the (m,) probabilities, as a tensor, in place of a DataFrame.
            device: Where to compute, such as "cuda". By default where the fit ran; once saved, on the CPU.
        """
        table = predicting.predict(self, pairs, nodes, ties, device)
        if not as_tensor:
            return table
        values = table["probability" if self.family.binary else "expected"].to_numpy()
        return torch.tensor(values, device=pairs.device if torch.is_tensor(pairs) else None)

    def evaluate(
        self, pairs: Any, tied: Any, *, hits: Sequence[int] = HITS, device: str | None = None
    ) -> dict[str, float]:
        """How well the fit predicts some pairs: pairs, ties, loglik, average_precision, auc, hits@k and mrr.

        Each tie is ranked among all the pairs that are not tied. ``loglik`` takes each direction alone.

        Args:
            pairs, device: As in ``predict``.
            tied: For each pair 1 or 0; for a model of counts, its count.
            hits: The values of k.
        """
        return evaluation.evaluate(self, pairs, tied, hits, device)

    def top_ties(self, k: int = 10, *, device: str | None = None) -> pd.DataFrame:
        """The k likeliest ties that are absent or unobserved; with waves, the likeliest new ones.

        Memory does not grow with the number of dyads.
        """
        return predicting.top_ties(self, k, device)

    def simulate(
        self, seed: int | None = None, effects: Literal["fitted", "new"] = "fitted", steps: int = 1
    ) -> Network:
        """A network on the same nodes, drawn from the model: by MCMC if ties depend on each other.

        Args:
            effects: Whether nodes keep their fitted random effects, or get new ones drawn from Σ. After an
                MLE by MCMC, the fitted ones are drawn from their posterior.
            steps: With waves, how many to draw after the last. The result has that one, and then these.
        """
        return drawing.simulate(self, seed, effects, steps)

    def gof(
        self, simulations: int = 100, seed: int = 0, effects: Literal["fitted", "new"] = "fitted"
    ) -> pd.DataFrame:
        """Degrees, mutual pairs, shared partners, distances and mixing, beside those of simulated networks.

        With waves, each is drawn given the one observed before it, and the changes are compared too.
        A model without closure should be expected to give too few shared partners.
        ``effects`` is as in ``simulate``; with random effects, the table's ``attrs`` repeat it.

        Returns:
            By statistic and value: the observed count; the simulations' mean, and 95% range from low to
            high; a p-value.
        """
        return drawing.goodness_of_fit(self, simulations, seed, effects)

    def save(self, file: str | os.PathLike) -> None:
        """Write the whole fit, with its network, for ``torchdyad.load``."""
        write_file(file, packed(self))

    def report(
        self, file: str | os.PathLike, gof: int | None = None, second_model: bool | None = None
    ) -> None:
        """Write one self-contained HTML page, which leads with ``checked``.

        Args:
            gof: The number of simulations: by default some, if they are quick.
            second_model: As in ``checked``.
        """
        from torchdyad.report.page import Report

        write_file(file, Report.of(self.review(second_model), gof).html().encode())

    def __repr__(self) -> str:
        return printable(
            f"<Fit: {len(self.selected)} of {len(self.names)} terms at λ = {self.lam:.4g}; see summary()>"
        )

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def packed(fit: Estimates) -> bytes:
    """The file that ``load`` opens."""
    return archive.packed(schema.saved_fit(fit))


def load(file: str | os.PathLike, modules: Mapping[str, torch.nn.Module] | None = None) -> Fit:
    """Open a saved fit. Nothing in the file is run or imported.

    Args:
        modules: For each term with a similarity, node effect or encoder of your own, a new instance of that
            similarity or effect; its weights are restored. Without it, the fit has its tables but
            cannot predict.
    """
    source = read_file(file)
    try:
        saved = archive.unpacked(source)
        require_format(saved, schema.FORMAT, source.name)
        return Fit.of(*schema.restored_fit(upgraded(saved), modules or {}))
    except InputError:
        raise
    except Exception as error:  # damage can surface in zipfile, zlib, NumPy or any of the constructors
        raise InputError(
            f"{source.name} is truncated, damaged or not a saved fit ({first_line(error)}). Get the file "
            "again."
        ) from error
