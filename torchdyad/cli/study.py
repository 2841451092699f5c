"""``torchdyad study``."""

from pathlib import Path
from typing import Any

from torchdyad.cli.arguments import options_of
from torchdyad.cli.folder import as_csv, as_yaml, remove_if_empty, require_writable, write_folder
from torchdyad.messages import InputError, count
from torchdyad.options import FitOptions, StudyOptions
from torchdyad.support.versions import versions

_TABLES = (
    "estimation",
    "selection",
    "power",
    "replications",
    "replication_estimates",
    "replication_selections",
)


def run(settings: dict[str, Any]) -> None:
    out = Path(settings["out"]).expanduser()
    study = options_of(StudyOptions, settings)
    # A study always goes on from its journal, so `resume` has nothing to add.
    options = options_of(FitOptions, settings | {"resume": False})
    if options.checkpoint or options.devices != 1 or options.num_nodes != 1:
        raise InputError(
            "A study keeps its own journal and runs a fit in each worker. Leave out checkpoint, "
            "devices and num_nodes."
        )
    if options.validation is not None or options.test is not None or options.holdout_wave:
        raise InputError("A study draws its own networks. Leave out validation, test and holdout_wave.")
    require_writable(out, ["config.yaml", *(f"{name}.csv" for name in _TABLES)], "study")

    from torchdyad.report.grid import Grid
    from torchdyad.report.tables import number
    from torchdyad.studies.journal import Journal
    from torchdyad.studies.study import continued, run_study
    from torchdyad.studies.tables import study_tables

    journal = out / "checkpoint" / "replications.jsonl"
    options = continued(options, Journal(journal))
    settings = settings | {"refine": options.refine}
    try:
        records = run_study(study, options, Journal(journal))
    except KeyboardInterrupt:
        raise KeyboardInterrupt("Run the same command again to go on.") from None
    failures = [record["failure"] for record in records if "failure" in record]
    if len(failures) == len(records):
        journal.unlink()
        remove_if_empty(journal.parent, out)
        raise InputError(f"Every replication failed, the first with: {failures[0]}.")
    tables = study_tables(records)
    files = {f"{name}.csv": as_csv(tables[name]) for name in _TABLES} | {"config.yaml": as_yaml(settings)}
    write_folder(
        out,
        files,
        {"command": "study", "replications": len(records), "failed": len(failures), "versions": versions()},
    )
    journal.unlink()
    remove_if_empty(journal.parent)

    selection = tables["selection"].set_index("criterion")
    print(
        Grid(
            selection[["n", "runs", "failed"]].assign(
                **selection[["exact", "cf", "tpr", "fpr", "size"]].map(number)
            )
        )
    )
    print(
        f"\n{count(len(records), 'replication')}, of which {len(failures):,} failed"
        + (f", the first with: {failures[0]}." if failures else ".")
    )
    print(
        f"Results are in {out}; estimation.csv has bias and coverage, "
        "and power.csv each term's rate of selection."
    )
