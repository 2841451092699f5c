"""One self-contained HTML page about a fit, and the files that go with it."""

import base64
import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import PurePath
from typing import Any

import pandas as pd
import yaml

from torchdyad.checks.review import Review
from torchdyad.formula.overview import attribute_table
from torchdyad.messages import Degenerate, Message
from torchdyad.model.effects.fixed import FixedNodeEffects
from torchdyad.model.effects.nodes import RandomNodeEffects
from torchdyad.options import FitOptions, changed
from torchdyad.options.flags import as_flags, flag
from torchdyad.report import answer, explanations, findings, summary, tables
from torchdyad.report.grid import Grid
from torchdyad.report.methods import methods
from torchdyad.report.notices import ranked
from torchdyad.report.pictures import pictures
from torchdyad.report.templates import template
from torchdyad.results import labels, learned
from torchdyad.results.drawing import goodness_of_fit
from torchdyad.support.versions import versions

IN_THE_VERDICT = ("degrees_vary", "blocks_differ")
"""The codes of the notices that the checks answer, so that the verdict speaks of them."""
_LEADING_FINDINGS = 12
# Up to these sizes, goodness of fit takes a second or two.
_QUICK_PARTNERS = 300
_QUICK_TIES = 10_000
_SIMULATIONS = 50
# They change no result, or name a place on the user's machine.
_PRIVATE = ("checkpoint", "resume", "progress", "callbacks", "logger", "trainer", "learn_callbacks")


@dataclass(frozen=True)
class Report:
    """A report's inputs.

    Attributes:
        checks, simulations: The lead model's goodness of fit, if any, and from how many networks.
        unsimulated: Why there is none, though it was asked for.
        flags: What a command was given, without folders. None in Python, where advice are keywords.
    """

    review: Review
    checks: pd.DataFrame | None = None
    simulations: int = 0
    flags: Mapping[str, Any] | None = None
    unsimulated: str = ""

    @classmethod
    def of(cls, review: Review, simulations: int | None, flags: Mapping[str, Any] | None = None) -> "Report":
        """With the goodness of fit from so many ``simulations``: by default some, if they are quick."""
        network = review.fit.network
        if simulations is None:
            quick = network.partners.max() < _QUICK_PARTNERS and network.n_edges <= _QUICK_TIES
            simulations = _SIMULATIONS if quick and review.fit.family.binary else 0
        if not simulations:
            return cls(review, flags=flags)
        if (network.sizes % 1).any():
            reason = "Flows that are no whole numbers have no draws to compare with."
            return cls(review, flags=flags, unsimulated=reason)
        try:
            return cls(
                review, goodness_of_fit(review.lead, int(simulations), 0, "fitted"), simulations, flags
            )
        except Degenerate as error:
            return cls(review, flags=flags, unsimulated=f"There is no goodness of fit. {error}")

    @property
    def verdict(self) -> list[str]:
        sentences = answer.verdict(self.review, self.checks)
        return [*sentences, self.unsimulated] if self.unsimulated else sentences

    @property
    def checking_command(self) -> str:
        """What makes the checks that were skipped for want of time or will, if any."""
        if all(skipped.reason.code == "check_failed" for skipped in self.review.skipped.values()):
            return ""
        if self.flags is None:
            return "fit.checked(second_model=True)"
        return self.command(second_model=True)

    @property
    def notices(self) -> list[Message]:
        """Those of the lead model, and those of the first fit's path whose codes it lacks."""
        fit = self.review.fit
        lead = self.review.lead
        # The first fit's loss of nodes does not hold for a model that has them back.
        notices = [*(fit.network.notices if lead is self.review.checked else ()), *lead.notices]
        codes = {notice.code for notice in lead.estimate.path.notices}
        notices += [notice for notice in fit.estimate.path.notices if notice.code not in codes]
        notices += [notice for notice in fit.estimate.notices if notice.code == "noise_test"]
        return [notice for notice in dict.fromkeys(notices) if notice.code not in IN_THE_VERDICT]

    def html(self) -> str:
        return self.page(pictures(self.review, self.checks))

    def files(self) -> dict[str, bytes]:
        """report.html, the main table for LaTeX and Word, and each plot as SVG."""
        drawn = pictures(self.review, self.checks)
        table = tables.side_by_side(self.review)
        files = {"report.html": self.page(drawn).encode(), "table.tex": table.to_latex().encode()}
        files["table.docx"] = table.word()
        seen: Counter[str] = Counter()
        for (kind, subject), svg in drawn.items():
            name = "_".join(["plot", kind, *re.findall(r"[a-z0-9]+", subject.lower())])[:60]
            seen[name] += 1
            number = f"_{seen[name]}" if seen[name] > 1 else ""
            files[f"{name}{number}.svg"] = svg
        return files

    def page(self, drawn: Mapping[tuple[str, str], bytes]) -> str:
        review = self.review
        checks = self.checks
        fit = review.fit
        lead = review.lead
        network = review.fit.network
        images: dict[str, dict[str, str]] = {}
        for (kind, subject), svg in drawn.items():
            images.setdefault(kind, {})[subject] = (
                "data:image/svg+xml;base64," + base64.b64encode(svg).decode()
            )
        sentences = findings.findings(lead)
        (paragraph, references) = methods(review)
        reading = network.reading.by_source()
        mixed = bool(lead.estimate.effect(RandomNodeEffects, FixedNodeEffects))
        closure = lead.specification.has_closure
        factors = [
            part.subject for term in fit.terms.entries for part in term.simple() if part.level is not None
        ]
        names = [] if checks is None else checks.index.unique("statistic")
        verdicts = {name: self._spelt(explanations.check(checks, name, mixed, closure)) for name in names}
        undrawn: dict[str, list[str]] = {}
        for name in (name for name in names if name not in images["fit"]):
            undrawn.setdefault(verdicts[name], []).append(name)
        settings = {name: value for name, value in fit.settings.items() if name not in _PRIVATE}
        return template("page.html").render(
            sources=[
                self._public(name)
                for name, facts in reading.items()
                if any(fact.topic in ("format", "id") for fact in facts)
            ],
            size=network.size,
            focus=answer.focus(review),
            sample=tables.sample(lead),
            source=answer.source(review),
            findings=sentences[:_LEADING_FINDINGS],
            further=sentences[_LEADING_FINDINGS:],
            verdict=self._spelt(" ".join(self.verdict)),
            second_command=self.checking_command,
            overview=summary.overview(lead)[2:],
            penalised=fit.lam > 0,
            directed=network.directed,
            mixed=mixed,
            fixed=bool(lead.terms.absorbed),
            scale=labels.words(lead).scale,
            binary=lead.family.binary,
            dimensions=0 if lead.network.latent is None else lead.network.latent.shape[1],
            both=review.compares,
            closure=closure,
            coupled=lead.terms.couples(lead.estimate.support),
            notices=[list(map(self._spelt, some)) for some in ranked(self.notices)],
            images=images,
            main=tables.side_by_side(review),
            chances={
                part: findings.percent(findings.typical_chance(lead, part))
                for part in dict.fromkeys(term.part for term in lead.terms.entries)
            },
            changes=tables.changes(lead) if network.panel else None,
            reciprocal="reciprocity" in lead.params,
            probabilities=findings.probabilities(lead, _LEADING_FINDINGS),
            bandwidths=explanations.bandwidths(fit),
            learned={
                name: Grid(learned.importance(lead, name).nlargest(20, "importance").map(tables.number))
                for name in lead.estimate.path.learned
            },
            criteria=explanations.criteria(review.checked),
            choices=tables.choices(review.checked),
            checks=verdicts,
            undrawn=undrawn,
            simulations=self.simulations,
            ask_for_checks=self._spelt("gof=20"),
            reading={
                self._public(name): [(fact.topic, self._public(fact.value)) for fact in facts]
                for name, facts in reading.items()
            },
            attributes=Grid(attribute_table(network, {*fit.settings["categorical"], *factors})),
            candidates=tables.effects(fit, every=True),
            methods=paragraph,
            references=references,
            command=self.command(),
            settings=self._public(yaml.safe_dump(settings, sort_keys=False, allow_unicode=True)),
            versions=versions(),
        )

    def command(self, **changes: Any) -> str:
        """What repeats the run, with only the settings that differ from the defaults."""
        given = changed(self.review.fit.settings, FitOptions) if self.flags is None else self.flags
        shown = {
            name: value
            for name, value in {**given, **changes}.items()
            if name not in _PRIVATE and value is not None
        }
        if self.flags is None:
            return (
                f"td.fit({', '.join(['network', *(f'{name}={value!r}' for name, value in shown.items())])})"
            )
        return " ".join(
            ["torchdyad fit", *(flag(name, value) for name, value in shown.items()), "--out results"]
        )

    def _public(self, text: str) -> str:
        """Without the folders of the input files."""
        for path in sorted({fact.source for fact in self.review.fit.network.facts}, key=len, reverse=True):
            if re.search(r"[/\\]", path):
                text = text.replace(path, PurePath(path).name)
        return text

    def _spelt(self, text: str) -> str:
        return self._public(text if self.flags is None else as_flags(text))
