"""A study's tables: every replication, and the summaries with their Monte Carlo errors."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special


def study_tables(records: list[dict[str, Any]]) -> dict[str, pd.DataFrame]:
    """The tables by name. Each measure stands beside its Monte Carlo standard error, ``*_mcse``."""
    done = [record for record in records if "failure" not in record]
    runs = (
        pd.DataFrame(records)
        .reindex(columns=["n", "replication", "ties", "failure"])
        .astype({"ties": "Int64"})
    )
    estimates = pd.DataFrame(
        [
            (record["n"], record["replication"], estimator, *row)
            for record in done
            for estimator, parts in record["estimates"].items()
            for row in zip(record["terms"], record["truth"], *parts, strict=True)
        ],
        columns=["n", "replication", "estimator", "term", "truth", "estimate", "std_error"],
    )
    choices = pd.DataFrame(
        [
            (record["n"], record["replication"], criterion, lam, *row)
            for record in done
            for criterion, (lam, chosen) in record["selections"].items()
            for row in zip(record["terms"], record["truth"], chosen, strict=True)
        ],
        columns=["n", "replication", "criterion", "lambda", "term", "truth", "selected"],
    )
    selections = _selections(choices)
    measures = ["exact", "cf", "tpr", "fpr", "size"]
    selection = _means(selections, ["n", "criterion"], measures)
    selection.insert(3, "failed", selection["n"].map(runs.groupby("n")["failure"].count()))
    estimation = estimates.groupby(["n", "estimator", "term", "truth"], sort=False)[
        ["truth", "estimate", "std_error"]
    ].apply(_accuracy)
    return {
        "estimation": estimation.reset_index().astype({"runs": int, "not_finite": int}),
        "selection": selection,
        "power": _means(choices, ["n", "criterion", "term", "truth"], ["selected"]),
        "replications": runs,
        "replication_estimates": estimates,
        "replication_selections": selections,
    }


def _selections(choices: pd.DataFrame) -> pd.DataFrame:
    """A row for each replication and criterion. ``cf`` is the share of terms that are classed rightly."""
    true = choices["truth"] != 0
    chosen = choices["selected"]
    keys = ["n", "replication", "criterion", "lambda"]
    marks = choices.assign(
        cf=true == chosen, tpr=chosen.astype(float).where(true), fpr=chosen.astype(float).where(~true)
    )
    table = marks.groupby(keys, sort=False).agg(
        cf=("cf", "mean"), tpr=("tpr", "mean"), fpr=("fpr", "mean"), size=("selected", "sum")
    )
    table.insert(0, "exact", (table["cf"] == 1).astype(int))
    return table.assign(terms=choices[chosen].groupby(keys, sort=False)["term"].agg("; ".join)).reset_index()


def _means(table: pd.DataFrame, keys: list[str], measures: list[str]) -> pd.DataFrame:
    groups = table.astype(dict.fromkeys(measures, float)).groupby(keys, sort=False)
    columns = {"runs": groups.size()}
    for name in measures:
        columns |= {name: groups[name].mean(), f"{name}_mcse": groups[name].sem()}
    return pd.DataFrame(columns).reset_index()


def _accuracy(rows: pd.DataFrame) -> pd.Series:
    """An infinite estimate is counted and has no part in the moments.

    A missing interval covers only a true zero at zero.
    """
    error = rows["estimate"] - rows["truth"]
    covered = ((error.abs() <= special.ndtri(0.975) * rows["std_error"]) | (error == 0)).astype(float)
    error = error[np.isfinite(error)]
    sd = error.std()
    rmse = np.sqrt((error**2).mean())
    return pd.Series(
        {
            "runs": len(rows),
            "not_finite": len(rows) - len(error),
            "bias": error.mean(),
            "bias_mcse": error.sem(),
            "sd": sd,
            "sd_mcse": ((error - error.mean()) ** 2).sem() / (2 * sd) if sd else 0.0,
            "rmse": rmse,
            "rmse_mcse": (error**2).sem() / (2 * rmse) if rmse else 0.0,
            "ase": rows["std_error"].mean(),
            "ase_mcse": rows["std_error"].sem(),
            "cp": covered.mean(),
            "cp_mcse": covered.sem(),
        }
    )
