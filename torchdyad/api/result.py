"""``Fit``: one front for what ``inference`` computes and ``report`` shows."""

import copy
import itertools
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
import torch

from torchdyad.checks.review import Review, review
from torchdyad.engine.drawing import draws
from torchdyad.messages import Degenerate, InputError, announce, listing, printable, progress_bar, unknown
from torchdyad.model.module import DyadModel
from torchdyad.network import Network
from torchdyad.report import summary, tables
from torchdyad.report.comparison import compare
from torchdyad.report.formula import formula_of
from torchdyad.results import forecast, goodness, hypotheses, labels, prediction, storage
from torchdyad.results.estimates import Estimates
from torchdyad.support.atomic import write_file

if TYPE_CHECKING:
    from torchdyad.report.page import Report

__all__ = ["Fit", "compare", "load"]

# Up to these sizes, goodness of fit takes a second or two.
_QUICK_PARTNERS, _QUICK_TIES, _SIMULATIONS = 300, 10_000, 50


class Fit(Estimates):
    """The estimates at one λ, and the path that they were chosen from. ``fit`` and ``load`` return one."""

    @cached_property
    def model(self) -> DyadModel:
        """The ``nn.Module`` with the reported θ and any random effects. Training it leaves the fit as it is.

        Where an estimate is infinite, θ holds a large number.
        """
        model = copy.deepcopy(self._model)
        model.theta.data = torch.tensor(self._choice.theta)
        for term in (part for whole in model.terms.entries for part in whole.simple()):
            if term.name in self._path.learned and (part := model.terms.part(term)):
                part[1].requires_grad_()
        model.give_effects(self.network.labels, self._modes, self.network.latent)
        return model

    @property
    def formula(self) -> str:
        """The selected model in ergm's syntax.

        Terms that ergm lacks get a notice, and a comment at the end.
        """
        text, lacking = formula_of(self._model.terms, self.selected, self._network)
        if lacking:
            announce(
                [f"ergm has no term for {listing(lacking, None)}, so the formula is of a smaller model."]
            )
        return text

    def checked(self, second_model: bool | None = None) -> "Fit":
        """The fit that a report leads with: the refit, with what the checks have shown it to lack.

        Args:
            second_model: True makes all checks, and False none. By default each is made where the data
                call for it, and it should take under about a minute.
        """
        from torchdyad.report.answer import skipped

        found = self._review(second_model)
        announce([*(each for each in found.lead.notices if each not in self.notices), *skipped(found)])
        return found.lead

    def _review(self, second_model: bool | None) -> Review["Fit"]:
        known = self.__dict__.setdefault("_reviews", {})
        if second_model not in known:
            known[second_model] = review(self, second_model)
        return known[second_model]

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

    def predict(self, pairs: Any, nodes: Any = None) -> pd.DataFrame:
        """The probability of the tie source → target; if directed, also of the dyad's four outcomes.

        With waves, it is a forecast of the wave after the last. For counts, it is the ``expected`` one.

        Args:
            pairs: A list of (source, target) ids, or a DataFrame with those columns.
            nodes: A node table for ids that the fit has not seen, or with other attributes for some
                that it has. Known ids keep their random effects; new ones are averaged over Σ.
        """
        model, theta = self._active
        if self.network.panel:
            if nodes is not None:
                raise InputError("A forecast is for the people of the last wave. Leave out `nodes`.")
            table = forecast.next_wave(model, self._network, theta, self._modes, pairs, self.settings["seed"])
            table.attrs |= {"model": labels.title(self), "given": "the last wave, for the next"}
            return table
        return self._conditional(prediction.predict(model, self.network, theta, self._choice, pairs, nodes))

    def top_ties(self, k: int = 10) -> pd.DataFrame:
        """The k likeliest ties that are absent or unobserved; with waves, the likeliest new ones.

        Memory does not grow with the number of dyads.
        """
        model, theta = self._active
        network = forecast.onward(model, self._network) if self.network.panel else self.network
        return self._conditional(prediction.likeliest(model, network, theta, self._modes, k))

    def _conditional(self, table: pd.DataFrame) -> pd.DataFrame:
        table.attrs["model"] = labels.title(self)
        if self.method != "exact":
            table.attrs["given"] = "the rest of the observed network"
            announce(["Ties depend on each other, so each probability is given the rest of the network."])
        return table

    def simulate(
        self, seed: int | None = None, effects: Literal["fitted", "new"] = "fitted", steps: int = 1
    ) -> Network:
        """A network on the same nodes, drawn from the model: by MCMC if ties depend on each other.

        Args:
            effects: Whether nodes keep their fitted random effects, or get new ones drawn from Σ.
            steps: With waves, how many to draw after the last. The result has that one, and then these.
        """
        if not isinstance(steps, int) or steps < 1 or (steps > 1 and not self.network.panel):
            raise InputError(
                f"steps must be a whole number of at least 1, and is for a fit of waves; not {steps!r}."
            )
        if self.network.panel:
            rng = np.random.default_rng(seed)
            drawn = forecast.run_forward(
                self._model, self._network, self._choice.theta, self._effects(effects, rng)(), steps, rng
            )
        else:
            drawn = next(self._draws(seed, effects))
        used = (
            f"their fitted {'fixed' if self._model.terms.absorbed else 'random'} effects"
            if effects == "fitted"
            else "new random effects, drawn from Σ"
        )
        notices = [f"The simulated nodes have {used}."] * (self._modes is not None)
        notices += [
            f"These counts are Poisson. The data vary {self.dispersion:.3g} times as much about their means."
        ] * (not 0.67 < self.dispersion < 1.5)
        return replace(drawn, notices=tuple(notices))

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
        if (self.network.sizes % 1).any():
            raise InputError(
                "Flows that are no whole numbers have no Poisson draws to compare with. Use plots.fitted."
            )
        if not isinstance(simulations, int) or simulations < 1:
            raise InputError(f"simulations must be a whole number of at least 1, not {simulations!r}.")
        drawn = progress_bar(
            "simulating",
            self.settings["progress"],
            iterable=itertools.islice(self._draws(seed, effects), simulations),
            total=simulations,
        )
        table = goodness.goodness_of_fit(self._network, drawn, self._model.terms.columns, seed)
        table.attrs |= {} if self._modes is None else {"effects": effects}
        return table

    def save(self, file: str | os.PathLike) -> None:
        """Write the whole fit, with its network, for ``torchdyad.load``."""
        write_file(file, self._packed())

    def report(
        self, file: str | os.PathLike, gof: int | None = None, second_model: bool | None = None
    ) -> None:
        """Write one self-contained HTML page, which leads with ``checked``.

        Args:
            gof: The number of simulations: by default some, if they are quick.
            second_model: As in ``checked``.
        """
        from torchdyad.report.pictures import pictures

        report = self._report(gof, second_model)
        write_file(file, report.page(pictures(report.review, report.checks)).encode())

    def _report(
        self, gof: int | None, second_model: bool | None, flags: Mapping[str, Any] | None = None
    ) -> "Report":
        from torchdyad.report.page import Report

        found, network = self._review(second_model), self.network
        if gof is None:
            gof = (
                _SIMULATIONS
                * self._model.family.binary
                * (network.partners.max() < _QUICK_PARTNERS and network.n_edges <= _QUICK_TIES)
            )
        if gof and (network.sizes % 1).any():
            return Report(
                found, None, 0, flags, "Flows that are no whole numbers have no draws to compare with."
            )
        try:
            return Report(found, found.lead.gof(int(gof)) if gof else None, gof, flags)
        except Degenerate as error:
            return Report(found, None, 0, flags, f"There is no goodness of fit. {error}")

    def _packed(self) -> bytes:
        return storage.pack(self._model, self._network, self.settings, self._path, self._choice)

    def _draws(self, seed: int | None, effects: str) -> Iterator[Network]:
        rng = np.random.default_rng(seed)
        return draws(self._model, self._network, self._choice.theta, rng, self._effects(effects, rng))

    def _effects(self, which: str, rng: np.random.Generator) -> Callable[[], np.ndarray | None]:
        if which not in ("fitted", "new"):
            raise unknown("effects", which, ("fitted", "new"))
        if which == "fitted":
            modes = self._modes
            return lambda: modes
        if (blocks := self._choice.blocks) is None:
            return partial(self._node_effects().draw, rng)
        nodes = self._choice.effects
        return lambda: blocks.of_nodes(self.network, rng) + (nodes.draw(rng) if nodes else 0)

    def __repr__(self) -> str:
        return printable(
            f"<Fit: {len(self.selected)} of {len(self._terms)} terms at λ = {self.lam:.4g}; see summary()>"
        )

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
