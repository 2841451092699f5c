"""A file with a line of JSON for each finished task, from which a study or a sweep goes on."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from torchdyad.messages import InputError, require_format
from torchdyad.support.atomic import write_file

FORMAT = 4
Record = dict[str, Any]


class Journal:
    """Its first line has the format, and the settings that all its records share."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def read(self) -> tuple[dict[str, Any] | None, list[Record]]:
        """The settings and the records; or None and none, if there is no such file."""
        if not self.path.exists():
            return None, []
        try:
            # What follows the last newline was cut off in the writing.
            head, *records = map(json.loads, self.path.read_text().split("\n")[:-1])
            settings = dict(head["settings"])
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(f"{self.path} is damaged. Delete it to start afresh.") from error
        require_format(head, FORMAT, str(self.path))
        return settings, records

    def begin(self, settings: dict[str, Any], records: Iterable[Record]) -> None:
        """Write it anew, with the records that still hold."""
        lines = ({"format": FORMAT, "settings": settings}, *records)
        write_file(self.path, "".join(json.dumps(line) + "\n" for line in lines).encode())

    def add(self, record: Record) -> None:
        with self.path.open("a") as stream:
            stream.write(json.dumps(record) + "\n")
