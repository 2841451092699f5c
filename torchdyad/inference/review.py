"""The figures to trust: the refit, and where degrees are overdispersed the model with random node effects."""

import warnings
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import numpy as np

from torchdyad import thresholds
from torchdyad.data.derived import source_of
from torchdyad.estimation import cost
from torchdyad.inference.estimates import Estimates
from torchdyad.messages import InputError, Notice

E = TypeVar("E", bound=Estimates)


@dataclass(frozen=True)
class Review(Generic[E]):
    """A fit, and what a report says beside it.

    Attributes:
        first: Its refit, with dyadic errors if degrees are overdispersed; or the fit itself if there is none.
        second: The refitted model with random node effects, if that was fitted.
        unchecked: Why it was not, though degrees are overdispersed.
    """

    fit: E
    first: E
    second: E | None = None
    unchecked: str = ""

    @property
    def overdispersed(self) -> bool:
        return self.fit._choice.overdispersed

    @property
    def lead(self) -> E:
        return self.second if self.second and self.overdispersed else self.first


def review(fit: E, second_model: bool | None) -> Review[E]:
    """``second_model`` None fits it where it is needed and quick.

    The fit learns which of its terms hold up.
    """
    first, needed = fit._refit or fit, fit._choice.overdispersed
    with warnings.catch_warnings(action="ignore", category=Notice):
        if needed and first._choice.cov_type == "model" and first.method == "exact":
            robust = first.select(cov_type="dyadic")
            first = robust if robust.bse.count() == first.bse.count() else first
        if fit._choice.effects or not (needed or second_model):
            return Review(fit, first)
        if second_model is False:
            return Review(fit, first, unchecked="It was switched off")
        if fit._options is None:
            return Review(fit, first, unchecked="A saved fit does not hold your own code")
        if second_model is None and (time := _seconds(fit)) > thresholds.CHECKED_SECONDS:
            return Review(fit, first, unchecked=f"It would take about {cost.in_words(time)}")
        try:
            second = _with_random_effects(fit)
        except InputError as error:
            return Review(fit, first, unchecked=f"It failed: {str(error).rstrip('.')}")
    agrees = np.sign(second.params) == np.sign(first.params)
    if fit.lam == 0:
        # Nothing is selected by maximum likelihood, so the test of each term decides.
        held = {
            name: bool(agrees[name] and second.pvalues[name] < 0.05)
            for name in fit.selected
            if first.pvalues[name] < 0.05
        }
    else:
        held = {name: bool(agrees[name]) for name in fit.selected}
    fit._choice = replace(fit._choice, holds_up=held)
    return Review(fit, first, second)


def _seconds(fit: Estimates) -> float:
    time = cost.seconds(fit._problem.ties, mixed=True)
    return time * (1 + fit.settings["folds"] * (fit.criterion == "cv"))


def _with_random_effects(fit: E) -> E:
    assert fit._options is not None
    nodes = fit.network.nodes
    derived = [name for name in nodes if source_of(name, set(nodes) - {name}) in set(nodes) - {name}]
    options = replace(
        fit._options,
        random_effects=True,
        refit=True,
        estimate="auto",
        cov_type="block" if fit._choice.cov_type == "block" else "model",
        checkpoint=None,
        resume=False,
        accelerator="cpu",
        devices=1,
        num_nodes=1,
        strategy="auto",
    )
    return type(fit)._of(replace(fit.network, nodes=nodes.drop(columns=derived)), options)
