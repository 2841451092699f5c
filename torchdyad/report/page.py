"""One self-contained HTML page about a fit, and the files that go with it."""

import base64
import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from importlib import resources
from pathlib import PurePath
from typing import Any

import jinja2
import pandas as pd
import yaml

from torchdyad.checks.review import Review
from torchdyad.estimators.block_effects import BLOCKS_DIFFER
from torchdyad.formula.overview import attribute_table
from torchdyad.options import FitOptions, changed
from torchdyad.options.flags import as_flags, flag
from torchdyad.report import answer, explanations, findings, summary, tables
from torchdyad.report.grid import Grid
from torchdyad.report.methods import methods
from torchdyad.report.pictures import pictures
from torchdyad.results import labels
from torchdyad.support.versions import versions

_LEADING_FINDINGS = 12
# They change no result, or name a place on the user's machine.
_PRIVATE = ("checkpoint", "resume", "progress", "callbacks", "logger", "trainer")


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

    @property
    def verdict(self) -> list[str]:
        return answer.verdict(self.review, self.checks) + [self.unsimulated] * bool(self.unsimulated)

    @property
    def checking_command(self) -> str:
        """What makes the checks that were skipped for want of time or will, if any."""
        skipped = [why for why in self.review.skipped.values() if not why.startswith("It failed")]
        if not skipped:
            return ""
        return "fit.checked(second_model=True)" if self.flags is None else self.command(second_model=True)

    def files(self) -> dict[str, bytes]:
        """report.html, the main table for LaTeX and Word, and each plot as SVG."""
        drawn, table = pictures(self.review, self.checks), tables.side_by_side(self.review)
        files = {"report.html": self.page(drawn).encode(), "table.tex": table.to_latex().encode()}
        files["table.docx"] = table.word()
        seen: Counter[str] = Counter()
        for (kind, subject), svg in drawn.items():
            name = "_".join(["plot", kind, *re.findall(r"[a-z0-9]+", subject.lower())])[:60]
            seen[name] += 1
            files[f"{name}{f'_{seen[name]}' * (seen[name] > 1)}.svg"] = svg
        return files

    def page(self, drawn: Mapping[tuple[str, str], bytes]) -> str:
        review, checks = self.review, self.checks
        fit, lead, network = review.fit, review.lead, review.fit.network
        images: dict[str, dict[str, str]] = {}
        for (kind, subject), svg in drawn.items():
            images.setdefault(kind, {})[subject] = (
                "data:image/svg+xml;base64," + base64.b64encode(svg).decode()
            )
        sentences, (paragraph, references) = findings.findings(lead), methods(review)
        reading, mixed, closure = (
            network.reading.by_source(),
            bool(lead._choice.effects),
            labels.has_closure(lead),
        )
        # The verdict speaks of overdispersion.
        notices = [
            each
            for each in (*network.notices, *lead.notices)
            if not each.startswith(("Degrees vary", BLOCKS_DIFFER))
        ]
        notices += [each for each in fit._path.notices if each[:40] not in {known[:40] for known in notices}]
        factors = [
            part.subject
            for term in fit._model.terms.entries
            for part in term.simple()
            if part.level is not None
        ]
        notices += [each for each in fit._choice.notices if each.startswith("Noise test")]
        names = [] if checks is None else checks.index.unique("statistic")
        verdicts = {name: self._spelt(explanations.check(checks, name, mixed, closure)) for name in names}
        undrawn: dict[str, list[str]] = {}
        for name in (name for name in names if name not in images["fit"]):
            undrawn.setdefault(verdicts[name], []).append(name)
        settings = {name: value for name, value in fit.settings.items() if name not in _PRIVATE}
        template = resources.files(__package__).joinpath("page.html").read_text("utf-8")
        page = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True).from_string(template)
        return page.render(
            sources=[
                self._public(name)
                for name, facts in reading.items()
                if any(fact.topic in ("format", "id") for fact in facts)
            ],
            size=network.size,
            source=answer.source(review),
            findings=sentences[:_LEADING_FINDINGS],
            further=sentences[_LEADING_FINDINGS:],
            verdict=self._spelt(" ".join(self.verdict)),
            second_command=self.checking_command,
            overview=summary.overview(lead)[2:],
            penalised=fit.lam > 0,
            directed=network.directed,
            mixed=mixed,
            fixed=bool(lead._model.terms.absorbed),
            scale=labels.words(lead).scale,
            binary=lead._model.family.binary,
            dimensions=0 if lead.network.latent is None else lead.network.latent.shape[1],
            both=review.compares,
            closure=closure,
            coupled=lead.method != "exact",
            notices=[self._spelt(notice) for notice in dict.fromkeys(notices)],
            images=images,
            main=tables.side_by_side(review),
            chances={
                part: findings.percent(findings.typical_chance(lead, part))
                for part in dict.fromkeys(term.part for term in lead._model.terms.entries)
            },
            changes=tables.changes(lead) if network.panel else None,
            reciprocal="reciprocity" in lead.params,
            probabilities=findings.probabilities(lead, _LEADING_FINDINGS),
            bandwidths=explanations.bandwidths(fit),
            learned={
                name: Grid(lead.importance(name).nlargest(20, "importance").map(tables.number))
                for name in lead._path.learned
            },
            criteria=explanations.criteria(lead),
            choices=tables.choices(lead),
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
            text = text.replace(path, PurePath(path).name) if re.search(r"[/\\]", path) else text
        return text

    def _spelt(self, text: str) -> str:
        return self._public(text if self.flags is None else as_flags(text))
