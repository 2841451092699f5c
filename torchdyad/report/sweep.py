"""The tables, the picture and the page of a sweep."""

import base64
import itertools
import math
import urllib.parse
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from torchdyad.messages import count
from torchdyad.report.grid import Grid
from torchdyad.report.pictures import svg
from torchdyad.report.style import COLOURS, GREY, axes_for, shortened
from torchdyad.report.templates import template
from torchdyad.support.versions import versions

_LAST = ("terms", "seconds", "failure", "fit_loglik", "fit_bic", "noise_terms", "cell_seconds", "estimator")
# The scores that the main table shows if the cells have them, with their headings and decimals.
_SHOWN = {
    "auc": ("AUC", 3),
    "average_precision": ("Average precision", 3),
    "hits@100": ("Hits@100", 3),
    "loglik": ("Log-likelihood", 1),
    "noise_terms": ("Noise terms", 2),
    "fit_bic": ("BIC", 1),
    "terms": ("Terms", 1),
    "seconds": ("Seconds", 1),
}


def results_of(labels: list[dict[str, Any]], records: list[dict[str, Any]]) -> pd.DataFrame:
    """A row for each cell: its labels, its held-out scores, its terms and seconds, and any failure."""
    numbers = pd.DataFrame([record.get("numbers", {}) for record in records], dtype=float)
    numbers["failure"] = pd.Series([record.get("failure") for record in records], dtype=object)
    numbers["estimator"] = pd.Series([record.get("estimator") for record in records], dtype=object)
    last = [name for name in _LAST if name in numbers or name in ("terms", "seconds")]
    numbers = numbers.reindex(columns=[*numbers.columns.difference(last, sort=False), *last])
    return pd.concat([pd.DataFrame(labels, dtype=object).infer_objects(), numbers], axis=1)


@dataclass(frozen=True)
class SweepReport:
    """What the ``results`` of all cells come to. The columns in ``keys`` name a row of the table."""

    results: pd.DataFrame
    keys: list[str]

    @cached_property
    def _numbers(self) -> list[str]:
        others = [*self.keys, "seed", "failure", "estimator"]
        return [name for name in self.results if name not in others]

    @cached_property
    def _groups(self) -> dict[tuple, pd.DataFrame]:
        """By the values of the keys, their cells, indexed by seed."""
        return {key: cells.set_index("seed") for key, cells in self.results.groupby(self.keys, sort=False)}

    @cached_property
    def lead(self) -> str:
        """The score by which the picture and the table compare the models."""
        known = (name for name in _SHOWN if name in self._numbers and self.results[name].notna().any())
        return next(known, "terms")

    @cached_property
    def summary(self) -> pd.DataFrame:
        """For each row, the mean of each number over the seeds, and its standard error."""
        rows = []
        for key, cells in self._groups.items():
            failures = int(cells["failure"].count())
            sizes = {"runs": len(cells) - failures, "failed": failures}
            rows.append(dict(zip(self.keys, key, strict=True)) | sizes | _means(cells[self._numbers]))
        return pd.DataFrame(rows)

    @cached_property
    def differences(self) -> pd.DataFrame:
        """For each model and each ``baseline`` before it, the mean difference over their common seeds."""
        place = self.keys.index("model")
        rows = []
        for first, second in itertools.combinations(self._groups, 2):
            if first[:place] + first[place + 1 :] == second[:place] + second[place + 1 :]:
                gaps = self._groups[second][self._numbers] - self._groups[first][self._numbers]
                labels = dict(zip(self.keys, second, strict=True)) | {"baseline": first[place]}
                rows.append(labels | {"runs": int(gaps["terms"].count())} | _means(gaps))
        return pd.DataFrame(
            rows, columns=[*self.keys, "baseline", "runs", *self.summary.columns[len(self.keys) + 2 :]]
        )

    def table(self) -> Grid:
        summary = self.summary
        baseline = self.summary["model"].iloc[0]
        shown = [name for name in _SHOWN if name in summary and summary[name].notna().any()]
        if "auc" in shown and "fit_bic" in shown:
            shown.remove("fit_bic")
        table = summary[self.keys].astype(str)
        for name in shown:
            table[_SHOWN[name][0]] = _cells(summary, name)
        note = (
            f"Means over {count(self.results['seed'].nunique(), 'seed')}, with standard errors in brackets."
        )
        if "auc" in shown:
            note += " The scores are on held-out pairs."
        if len(self.differences):
            against = summary[self.keys].merge(self.differences.query("baseline == @baseline"), how="left")
            table.insert(len(self.keys) + 1, "Difference", _cells(against, self.lead, "+"))
            note += f" The difference is in {_SHOWN[self.lead][0]}, against '{baseline}' at the same seeds."
        if summary["failed"].any():
            table["Failed"] = summary["failed"]
        estimators = (
            self.results.dropna(subset="estimator").groupby("estimator", sort=False)["model"].unique()
        )
        note += "".join(f" {', '.join(map(repr, names))}: {title}." for title, names in estimators.items())
        return Grid(table.set_index(self.keys[0]), note)

    def picture(self) -> bytes:
        return svg(self._draw, (5.6, 1.0 + 0.3 * min(len(self._groups), 60)))

    def _draw(self, ax: Axes) -> None:
        """Each seed as a dot, and the mean with two standard errors."""
        axes_for(ax, (0, 0))
        for row, cells in enumerate(self._groups.values()):
            values = cells[self.lead].dropna()
            ax.plot(values, np.full(len(values), row), "o", color=GREY, markersize=4)
            ax.errorbar(
                values.mean(),
                row,
                xerr=2 * np.nan_to_num(values.sem()),
                fmt="D",
                color=COLOURS[0],
                markersize=5,
            )
        names = [shortened(", ".join(map(str, key))) for key in self._groups]
        ax.set_yticks(range(len(names)), names, parse_math=False)
        ax.set_ylim(len(names) - 0.5, -0.5)
        ax.set_xlabel(f"{_SHOWN[self.lead][0]}: each seed, and the mean ± 2 SE")

    def page(self, picture: bytes, links: list[str]) -> str:
        """``links`` has each cell's report, relative to the page."""
        cells = [
            {
                "title": ", ".join(map(str, (*row[self.keys], f"seed {row['seed']}"))),
                "link": urllib.parse.quote(link, "/=+"),
                "score": _text(row[self.lead], math.nan, _SHOWN[self.lead][1]),
                "failure": row["failure"] if isinstance(row["failure"], str) else "",
            }
            for (_, row), link in zip(self.results.iterrows(), links, strict=True)
        ]
        return template("sweep.html").render(
            table=self.table(),
            picture="data:image/svg+xml;base64," + base64.b64encode(picture).decode(),
            lead=_SHOWN[self.lead][0],
            cells=cells,
            versions=versions(),
        )


def _means(numbers: pd.DataFrame) -> dict[str, float]:
    means = {}
    for name, values in numbers.items():
        means[str(name)] = values.mean()
        means[f"{name}_se"] = values.sem()
    return means


def _cells(table: pd.DataFrame, name: str, sign: str = "") -> list[str]:
    pairs = zip(table[name], table[f"{name}_se"], strict=True)
    return [_text(mean, error, _SHOWN[name][1], sign) for mean, error in pairs]


def _text(mean: float, error: float, decimals: int, sign: str = "") -> str:
    if math.isnan(mean):
        return ""
    text = f"{mean:{sign},.{decimals}f}"
    return text if math.isnan(error) else f"{text} ({error:,.{decimals}f})"
