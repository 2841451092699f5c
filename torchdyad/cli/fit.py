"""``torchdyad fit``."""

import math
import os
import sys
import time
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import torchdyad
from torchdyad.cli.arguments import FitFiles, options_of, with_inputs
from torchdyad.cli.fingerprint import fingerprint, is_finished
from torchdyad.cli.folder import (
    CHECKED,
    SUMMARY,
    as_csv,
    as_json,
    as_yaml,
    remove_if_empty,
    require_writable,
    write_folder,
)
from torchdyad.cli.inspect import read
from torchdyad.messages import InputError, Message, count, wrapped
from torchdyad.network import Network
from torchdyad.options import FitOptions, ReadOptions, changed, keywords
from torchdyad.options.flags import as_flags
from torchdyad.support import thresholds
from torchdyad.support.versions import versions

if TYPE_CHECKING:
    from torchdyad.api.result import Fit
    from torchdyad.report.page import Report

SAVED_FIT = "fit.zip"
_NODE_EFFECTS = "node_effects.csv"
_POSITIONS = "positions.csv"
_SAMPLE = "sample.csv"
_VARYING = "varying.csv"
_FILES = ("coefficients.csv", "path.csv", "path_coefficients.csv", "config.yaml", "report.html", SAVED_FIT)
_TABLES = ("table.tex", "table.docx")
# The options in which the checked model can differ.
_CHECKS = ["random_effects", "block_effects", "closure", "latent", "refit", "cov_type", "estimate"]
_CHECKS += ["criterion", "mc_tolerance", "partners", "exclude"]


class Run(NamedTuple):
    """A fit that is in its folder, and the ``seconds`` that it took without checks and report."""

    fit: "Fit"
    report: "Report | None"
    seconds: float
    noise_terms: float | None


def run(settings: dict[str, Any]) -> None:
    out = Path(settings["out"]).expanduser()
    require_sound(settings)
    if settings["resume"] and is_finished(out, fingerprint(settings)):
        print(f"This run is finished, and its results are in {out}. To fit it again, leave out --resume.")
        return
    network, screened = read(settings)
    reading = screened.reading.text(as_flags)
    # Before a long wait, a wrong guess about the files should be seen at once.
    if screened.n_dyads >= thresholds.ANNOUNCED_DYADS and not any(
        int(os.environ.get(name) or 0) for name in ("RANK", "LOCAL_RANK", "NODE_RANK", "SLURM_PROCID")
    ):
        print(f"{reading}\n", file=sys.stderr, flush=True)
    done = fit_into(settings, network)
    if done is None:
        return
    if done.report is None:
        from torchdyad.report import summary

        print(f"{summary.summarize(done.fit, as_flags)}\n\n{reading}\n\nResults are in {out}.")
        return
    print(f"{_text(done.report, settings['verbose'])}\n")
    if settings["verbose"]:
        print(f"{reading}\n")
    print(f"Results are in {out}, and the model to quote in {out / CHECKED}.")
    print(f"Open {out / 'report.html'} in a browser.")


def require_sound(settings: dict[str, Any]) -> None:
    """Refuse options that do not go together, and a folder that holds files of the user's."""
    out = Path(settings["out"]).expanduser()
    options = options_of(FitOptions, settings)
    for name in ("gof", "noise_test"):
        if (settings[name] or 0) < 0:
            raise InputError(f"{name} is a number of simulations, and cannot be negative.")
    if not settings["report"] and (settings["gof"] or settings["second_model"]):
        raise InputError("`gof` and `second_model` are for the report. Ask for that too, or leave them out.")
    optional = [*_TABLES, _SAMPLE, _VARYING, *(path.name for path in out.glob("plot_*.svg"))]
    if options.random_effects or options.fixed_effects:
        optional.append(_NODE_EFFECTS)
    if options.latent:
        optional.append(_POSITIONS)
    require_writable(out, _FILES, "fit", optional)
    require_writable(out / CHECKED, _FILES, "fit", [_NODE_EFFECTS, _POSITIONS, _SAMPLE, _VARYING, *_TABLES])


def fit_into(settings: dict[str, Any], network: Network) -> Run | None:
    """Fit the network, and write the run's folder. Of several processes, all but the first return None."""
    from torchdyad.training.checkpoints import discard
    from torchdyad.training.runner import leave_group

    require_sound(settings)
    out = Path(settings["out"]).expanduser()
    options = options_of(FitOptions, settings)
    identity = {"fingerprint": fingerprint(settings)}
    checkpoint = Path(options.checkpoint or out / "checkpoint")
    fresh = not checkpoint.exists()
    # Made for this run alone, so they go again if it leaves nothing in them.
    temporary = [
        folder for folder in (checkpoint, out) if not folder.exists() or folder == out / "checkpoint"
    ]
    fit_network = torchdyad.fit  # which imports it, before the clock starts
    try:
        start = time.perf_counter()
        fit = fit_network(network, **keywords(replace(options, checkpoint=str(checkpoint))))
        seconds = time.perf_counter() - start
        noise = None
        if draws := settings["noise_test"]:
            noise = float(torchdyad.noise_test(network, draws, **keywords(options))["noise_terms"].mean())
            fit = _with_noise_notice(fit, noise, draws)
        if leave_group() != 0:
            return None
        fit = fit.of(fit.outcome(settings=fit.settings | {"checkpoint": options.checkpoint, "resume": False}))
        config = with_inputs(settings, os.path.abspath) | {"cov_type": options.cov_type, "resume": False}
        report = _report(fit, settings) if settings["report"] else None
        files, summary = _with_checks(out, report, config) if report else _run_folder(fit, config, None)
        write_folder(out, files, summary | {"noise_terms": noise} | identity)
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
    return Run(fit, report, seconds, noise)


def _report(fit: "Fit", settings: dict[str, Any]) -> "Report":
    from torchdyad.report.page import Report

    flags = changed(with_inputs(settings, lambda path: Path(path).name), FitFiles, ReadOptions, FitOptions)
    return Report.of(fit.review(settings["second_model"]), settings["gof"], flags)


def _with_noise_notice(fit: "Fit", noise_terms: float, draws: int) -> "Fit":
    text = (
        f"Noise test: with ten columns of random numbers added, {noise_terms:.2f} of their terms were "
        f"selected on average over {count(draws, 'draw')}. Expect spurious terms at a like rate."
    )
    notices = [*fit.estimate.notices, Message("noise_test", text)]
    return fit.of(fit.outcome(estimate=replace(fit.estimate, notices=notices)))


def _text(report: "Report", verbose: bool) -> str:
    """The answer, the sample and the notices that matter most. If ``verbose``, also all of the first fit."""
    from torchdyad.report import answer, summary, tables
    from torchdyad.report.notices import ranked

    review = report.review
    leading, others = ranked(report.notices)
    shown = leading
    if verbose:
        # The summary below has those of the first fit.
        shown = [each for each in (*leading, *others) if each not in review.fit.notices]
    parts = [
        wrapped(answer.focus(review), "  "),
        wrapped([f"To quote. {answer.source(review)}"]),
        repr(tables.side_by_side(review)),
        wrapped(map(as_flags, [*report.verdict, *answer.by_nbic(review)]), "  "),
        wrapped(summary.held_out_lines(review.lead), "  "),
        report.checking_command and f"To make the checks that were left out: {report.checking_command}",
        repr(tables.sample(review.lead)),
        wrapped((f"Notice: {as_flags(each)}" for each in shown), "  "),
    ]
    if verbose:
        parts.append("The first fit, which the files at the top of the folder hold:")
        parts.append(str(summary.summarize(review.fit, as_flags, table=review.lead is not review.fit)))
    elif others:
        parts.append(f"The report has {count(len(others), 'more notice')}, which --verbose prints too.")
    return "\n\n".join(filter(None, parts))


def _with_checks(
    out: Path, report: "Report", settings: dict[str, Any]
) -> tuple[dict[str, bytes], dict[str, Any]]:
    """The files of a fit, of its report and of its checked model; and the summary."""
    from torchdyad.report import tables
    from torchdyad.results import labels

    review = report.review
    shown = report.files()
    fit = review.fit
    lead = review.lead
    second = review.second
    repeat = {name: lead.settings[name] for name in _CHECKS} | {"second_model": False, "noise_test": 0}
    repeat |= {"out": str(out / CHECKED), "checkpoint": None}
    inner, about = _run_folder(lead, settings | repeat, shown["report.html"])
    table = tables.effects(lead)
    inner |= dict(zip(_TABLES, (table.to_latex().encode(), table.word()), strict=True))
    inner[SUMMARY] = as_json(about | {"files": list(inner)})
    files, summary = _run_folder(fit.with_checks(review.summary()), settings, shown["report.html"])
    summary["second_model"] = second and {"selected": second.selected, "cov_re": second.cov_re.to_dict()}
    summary["checked"] = {
        "model": labels.model(lead),
        "selected": lead.selected,
        "skipped": {name: str(each.reason) for name, each in review.skipped.items()},
    }
    return files | shown | {f"{CHECKED}/{name}": data for name, data in inner.items()}, summary


def _run_folder(
    fit: "Fit", settings: dict[str, Any], page: bytes | None
) -> tuple[dict[str, bytes], dict[str, Any]]:
    """The files of one fit, and its summary. Without a ``page`` it is not refitted either."""
    from torchdyad.api.result import packed
    from torchdyad.results import labels

    tables = ((fit.table() if page else fit.own_table()).reset_index(), fit.path, fit.path_params)
    contents = (*map(as_csv, tables), as_yaml(settings), page, packed(fit))
    files = {name: content for name, content in zip(_FILES, contents, strict=True) if content}
    files[_SAMPLE] = as_csv(fit.sample.reset_index())
    if hasattr(fit, "varying"):
        files[_VARYING] = as_csv(fit.varying.reset_index())
    if hasattr(fit, "node_effects"):
        files[_NODE_EFFECTS] = as_csv(fit.node_effects.reset_index())
    if fit.network.latent is not None:
        files[_POSITIONS] = as_csv(fit.positions.reset_index())
    return files, {
        "command": "fit",
        "nodes": fit.network.n_nodes,
        "edges": fit.network.n_edges,
        "dyads": fit.graph.n_dyads,
        "directed": fit.network.directed,
        "loglik": None if math.isnan(fit.llf) else fit.llf,
        "lambda": fit.lam,
        "criterion": fit.criterion,
        "selected": fit.selected,
        "dyads_by_use": fit.dyads,
        "held_out": {name: value for name, value in (fit.held_out or {}).items() if math.isfinite(value)}
        or None,
        "notices": [as_flags(notice) for notice in fit.notices],
        "versions": versions(),
        "noise_terms": None,
        "reading": fit.network.reading.to_dict(),
        "second_model": None,
        "cov_re": fit.cov_re.to_dict() if settings["random_effects"] else None,
        "method": fit.method,
        "model": labels.model(fit),
        "estimator": labels.estimator(fit),
        "standard_errors": labels.errors(fit),
        "block_sd": fit.block_sd if settings["block_effects"] else None,
        "family": settings["family"],
        "dispersion": fit.estimate.parameters.dispersion,
    }
