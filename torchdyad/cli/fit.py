"""``torchdyad fit``."""

import math
import os
import textwrap
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torchdyad
from torchdyad.cli.arguments import FitFiles, options_of, with_inputs
from torchdyad.cli.folder import as_csv, as_yaml, remove_if_empty, require_writable, write_folder
from torchdyad.cli.inspect import read
from torchdyad.flags import as_flags
from torchdyad.messages import InputError, count
from torchdyad.options import FitOptions, ReadOptions, changed, keywords
from torchdyad.versions import versions

if TYPE_CHECKING:
    from torchdyad.report.page import Report

SAVED_FIT, _NODE_EFFECTS = "fit.zip", "node_effects.csv"
_FILES = ("coefficients.csv", "path.csv", "path_coefficients.csv", "config.yaml", "report.html", SAVED_FIT)


def run(settings: dict[str, Any]) -> None:
    out, options = Path(settings["out"]).expanduser(), options_of(FitOptions, settings)
    for name in ("gof", "noise_test"):
        if (settings[name] or 0) < 0:
            raise InputError(f"{name} is a number of simulations, and cannot be negative.")
    require_writable(
        out,
        _FILES,
        "fit",
        [
            *[_NODE_EFFECTS] * options.random_effects,
            "table.tex",
            "table.docx",
            *(path.name for path in out.glob("plot_*.svg")),
        ],
    )
    network, screened = read(settings)
    if not any(
        int(os.environ.get(name) or 0) for name in ("RANK", "LOCAL_RANK", "NODE_RANK", "SLURM_PROCID")
    ):
        print(f"{screened.reading.text(as_flags)}\n", flush=True)

    from torchdyad.training.checkpoints import discard
    from torchdyad.training.runner import leave_group

    checkpoint = Path(options.checkpoint or out / "checkpoint")
    fresh = not checkpoint.exists()
    # Made for this run alone, so they go again if it leaves nothing in them.
    temporary = [
        folder for folder in (checkpoint, out) if not folder.exists() or folder == out / "checkpoint"
    ]
    try:
        fit = torchdyad.fit(network, **keywords(replace(options, checkpoint=str(checkpoint))))
        noise = None
        if draws := settings["noise_test"]:
            noise = float(torchdyad.noise_test(network, draws, **keywords(options))["noise_terms"].mean())
            fit._choice.notices.append(
                f"Noise test: with ten columns of random numbers added, {noise:.2f} of their terms were "
                f"selected on average over {count(draws, 'draw')}. Expect spurious terms at a like rate."
            )
        if leave_group() != 0:
            return
        fit.settings |= {"checkpoint": options.checkpoint, "resume": False}
        flags = changed(
            with_inputs(settings, lambda path: Path(path).name), FitFiles, ReadOptions, FitOptions
        )
        report = fit._report(settings["gof"], settings["second_model"], flags)
        _write(out, report, with_inputs(settings, os.path.abspath) | {"resume": False}, noise)
        if not options.checkpoint:
            discard(checkpoint)
    except InputError as error:
        # There is nothing to resume, unless it was only the disk that failed.
        if fresh and not isinstance(error.__cause__, OSError):
            discard(checkpoint)
        raise
    except KeyboardInterrupt:
        raise KeyboardInterrupt("Add --resume to the same command to go on from the last λ.") from None
    finally:
        remove_if_empty(*temporary)
    print(f"{_text(report)}\n\nResults are in {out}; open {out / 'report.html'} in a browser.")


def _text(report: "Report") -> str:
    """The summary of the fit, and then the figures to quote if they are others."""
    from torchdyad.report import findings, summary, tables

    review = report.review
    parts = [str(summary.summarize(review.fit, as_flags))]
    if review.lead is not review.fit or review.second:
        parts += [
            textwrap.fill(f"To quote. {findings.source(review)}", 110),
            repr(tables.side_by_side(review)),
        ]
    if review.second or review.unchecked:
        parts.append(textwrap.fill(as_flags(findings.verdict(review)), 110, break_on_hyphens=False))
    if review.unchecked:
        parts.append(f"To check them: {report.command(random_effects=True, second_model=None)}")
    return "\n\n".join(parts)


def _write(out: Path, report: "Report", settings: dict[str, Any], noise: float | None) -> None:
    fit, second, shown = report.review.fit, report.review.second, report.files()
    tables = (fit.table().reset_index(), fit.path, fit.path_params)
    contents = (*map(as_csv, tables), as_yaml(settings), shown["report.html"], fit._packed())
    summary = {
        "command": "fit",
        "nodes": fit.network.n_nodes,
        "edges": fit.network.n_edges,
        "dyads": fit.network.n_dyads,
        "directed": fit.network.directed,
        "loglik": fit.llf,
        "lambda": fit.lam,
        "criterion": fit.criterion,
        "selected": fit.selected,
        "dyads_by_use": fit.dyads,
        "held_out": {name: value for name, value in (fit.held_out or {}).items() if math.isfinite(value)}
        or None,
        "notices": [as_flags(notice) for notice in fit.notices],
        "versions": versions(),
        "noise_terms": noise,
        "reading": fit.network.reading.to_dict(),
    }
    files = dict(zip(_FILES, contents, strict=True)) | shown
    summary["second_model"] = second and {"selected": second.selected, "cov_re": second.cov_re.to_dict()}
    summary["cov_re"] = fit.cov_re.to_dict() if settings["random_effects"] else None
    if settings["random_effects"]:
        files[_NODE_EFFECTS] = as_csv(fit.random_effects.reset_index())
    write_folder(out, files, summary)
