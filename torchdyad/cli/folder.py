"""An output folder, which never mixes the files of two runs and never loses a file of the user's."""

import contextlib
import json
import os
import re
import shutil
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd
import yaml

from torchdyad.io.formats.delimited import FORMULA
from torchdyad.messages import InputError, listing
from torchdyad.support.atomic import write_file

SUMMARY = "summary.json"
CHECKED = "checked"
_DRAFT = ".torchdyad-draft"


def require_writable(folder: Path, names: Iterable[str], command: str, optional: Iterable[str] = ()) -> None:
    """Refuse a folder that cannot take these files, or that has others of the same names."""
    existing = next(path for path in (folder.absolute(), *folder.absolute().parents) if os.path.exists(path))
    if not existing.is_dir() or not os.access(existing, os.W_OK | os.X_OK):
        raise InputError(
            f"Cannot write into {folder}: {existing} is not a folder that you may write to. "
            "Choose another `out`."
        )
    last = last_run(folder)
    ours = last["command"] == command if "command" in last else (folder / _DRAFT).is_dir()
    # A file that only some runs write is the user's, unless the last run lists it.
    foreign = [name for name in optional if (folder / name).exists() and name not in last.get("files", ())]
    foreign += [
        name
        for name in (*names, SUMMARY)
        if (folder / name).is_dir() or ((folder / name).exists() and not ours)
    ]
    if foreign:
        raise InputError(
            f"{folder} holds {listing(foreign)}, "
            f"which `torchdyad {command}` did not write and will not replace. Choose another `out`."
        )


def last_run(folder: Path) -> dict[str, Any]:
    """The summary of the run that the folder holds, or nothing."""
    try:
        summary = json.loads((folder / SUMMARY).read_bytes())
    except (OSError, ValueError):
        return {}
    return summary if isinstance(summary, dict) else {}


def write_folder(folder: Path, files: Mapping[str, bytes], summary: Mapping[str, Any]) -> None:
    """Write all files aside, then exchange them with the old ones: summary.json goes first and comes last.

    It lists them, so that the next run removes those that it does not write itself.
    """
    draft = folder / _DRAFT
    summary = {**summary, "files": list(files)}
    listed = last_run(folder).get("files", ())
    stale = [
        name for name in listed if name not in files and name.removeprefix(f"{CHECKED}/") == Path(name).name
    ]
    files = {**files, SUMMARY: as_json(summary)}
    moves = [
        (folder / name, draft / f"{name}.old")
        for name in [*reversed(files), *stale]
        if (folder / name).is_file()
    ]
    moves += [(draft / name, folder / name) for name in files]
    made = []
    try:
        for name, data in files.items():
            write_file(draft / name, data)
        for source, target in moves:
            target.parent.mkdir(exist_ok=True)
            made.append((source, target))
            source.replace(target)
    except BaseException as error:
        for source, target in reversed(made):
            if not source.exists():
                target.replace(source)
        shutil.rmtree(draft, ignore_errors=True)
        remove_if_empty(folder / CHECKED)
        if isinstance(error, OSError):
            raise InputError(
                f"Cannot replace {error.filename}: {error.strerror}. Close any program that has it open."
            ) from error
        raise
    shutil.rmtree(draft)


def remove_if_empty(*folders: Path) -> None:
    for folder in folders:
        with contextlib.suppress(OSError):
            folder.rmdir()


def as_csv(table: pd.DataFrame) -> bytes:
    """The table without its index.

    Text that a spreadsheet would run as a formula gets a leading apostrophe.
    """

    def inert(cell: Any) -> Any:
        if isinstance(cell, tuple):
            return json.dumps(cell, ensure_ascii=False)
        return re.sub(f"^(?={FORMULA})", "'", cell) if isinstance(cell, str) else cell

    cells = table.apply(lambda column: column if column.dtype.kind in "biuf" else column.map(inert))
    return cells.rename(columns=inert).to_csv(index=False, lineterminator="\n").encode()


def as_json(content: Mapping[str, Any]) -> bytes:
    return (json.dumps(content, indent=2, ensure_ascii=False, allow_nan=False) + "\n").encode()


def as_yaml(settings: Mapping[str, Any]) -> bytes:
    return yaml.safe_dump(dict(settings), sort_keys=False, allow_unicode=True).encode()
