"""What tells a finished run from one that has to be made again."""

import hashlib
import json
from pathlib import Path
from typing import Any

from torchdyad import __version__
from torchdyad.cli.arguments import options_of, with_inputs
from torchdyad.cli.folder import last_run
from torchdyad.io.sources import companions
from torchdyad.options import FitOptions

# They change where and how a run is made, and not what it gives.
_NO_EFFECT = ("out", "checkpoint", "resume", "progress", "verbose", "devices", "num_nodes", "strategy")


def fingerprint(settings: dict[str, Any], known: dict[str, str] | None = None) -> str:
    """A hash of the version, the settings, and the contents of the files that they name.

    Args:
        known: By path, the hashes of files so far. New ones are added to it.
    """
    if known is None:
        known = {}

    def content(path: str) -> str:
        if path not in known:
            known[path] = _hash_of(Path(path).expanduser())
        return known[path]

    lasting = {name: value for name, value in settings.items() if name not in _NO_EFFECT}
    # A run's own config spells out the usual errors, which a command leaves unset.
    lasting["cov_type"] = options_of(FitOptions, settings).cov_type
    text = json.dumps([__version__, with_inputs(lasting, content)], default=str)
    return hashlib.sha256(text.encode()).hexdigest()[:32]


def is_finished(folder: Path, wanted: str) -> bool:
    """Whether the folder holds the whole run with this fingerprint."""
    last = last_run(folder)
    return last.get("fingerprint") == wanted and all((folder / name).is_file() for name in last["files"])


def _hash_of(path: Path) -> str:
    """Of a file with those that are read beside it, or of a folder's files. Their names count too."""
    digest = hashlib.sha256()
    for file in sorted(path.iterdir()) if path.is_dir() else [path, *companions(path)]:
        digest.update(file.name.encode(errors="replace"))
        if file.is_file():
            with file.open("rb") as stream:
                digest.update(hashlib.file_digest(stream, "sha256").digest())
    return digest.hexdigest()
