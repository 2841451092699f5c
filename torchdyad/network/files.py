"""A file's bytes and text: unpacked, decoded and within the limits."""

import gzip
import io
import json
import re
import unicodedata
import zipfile
import zlib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from torchdyad import limits
from torchdyad.messages import InputError, first_line

_SPLIT = "Keep only the rows and columns that the model needs."
_MARKS = {
    b"\xff\xfe\x00\x00": "utf-32",
    b"\x00\x00\xfe\xff": "utf-32",
    b"\xef\xbb\xbf": "utf-8-sig",
    b"\xff\xfe": "utf-16",
    b"\xfe\xff": "utf-16",
}
_SUFFIXES = {".graphml": "graphml", ".gexf": "gexf", ".gml": "gml", ".json": "json", ".xlsx": "xlsx"}
_OPENINGS = {
    "graphml": r"\s*<(?s:.*?)graphml[\s>]",
    "gexf": r"\s*<(?s:.*?)gexf[\s>]",
    "pajek": r"(?i)(%.*\n|\s)*\*(vertices|network)\s",
    "gml": r"((Creator|Version|#).*\n|\s)*graph\s*\[",
    "json": r'\s*(\{\s*"|\[\s*[\[{])',
}


@dataclass
class File:
    """An input file, read whole."""

    name: str
    data: bytes
    encoding: str | None
    notices: list[str] = field(default_factory=list)

    @property
    def format(self) -> str:
        """Judged by the content, and failing that by the name."""
        if self.data.startswith(b"PK\x03\x04"):
            return "xlsx"
        if self.data.startswith(b"PAR1"):
            return "parquet"
        start = self.data[:4000].decode(self._marked() or "latin-1", errors="replace")
        by_name = _SUFFIXES.get(Path(self.name.lower().removesuffix(".gz")).suffix, "text")
        return next((kind for kind, opening in _OPENINGS.items() if re.match(opening, start)), by_name)

    def _marked(self) -> str | None:
        for mark, encoding in _MARKS.items():
            if self.data.startswith(mark):
                return encoding
        start = self.data[:400]
        for encoding, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
            if high_bytes.count(0) > len(start) / 4:
                return encoding
        return None

    def text(self) -> str:
        marked = self._marked()
        try:
            try:
                text = self.data.decode(marked or "utf-8")
            except UnicodeDecodeError as error:
                if marked:
                    raise
                text = self.data.decode(self.encoding or "cp1252")
                if not self.encoding:
                    line = self.data.count(b"\n", 0, error.start)
                    sample = text.split("\n", line + 1)[line].strip()[:60]
                    self.notices.append(
                        f"{self.name} is not Unicode and was read as cp1252, in which line {line + 1} is "
                        f"'{sample}'. If that looks wrong, set `encoding`."
                    )
        except (UnicodeDecodeError, LookupError) as error:
            raise InputError(
                f"{self.name}: cannot decode the text ({first_line(error)}). Save it as UTF-8, "
                "or set `encoding`."
            ) from error
        if "\0" in text:
            raise InputError(f"{self.name} is not a text file. Save it as CSV, xlsx or Parquet.")
        return unicodedata.normalize("NFC", re.sub(r"\r+\n|\r", "\n", text)).strip("\ufeff\x1a")

    def json(self) -> Any:
        text = self.text()
        check_nesting(text, self.name)

        def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
            found: dict[str, Any] = {}
            for key, value in pairs:
                if found.setdefault(key, value) != value:
                    raise InputError(
                        f"{self.name}: the key '{key}' stands twice, with different values. Keep one."
                    )
            return found

        try:
            return json.loads(text, object_pairs_hook=unique)
        except json.JSONDecodeError as error:
            raise InputError(
                f"{self.name}, line {error.lineno}: not valid JSON ({error.msg}). Correct it."
            ) from error

    def archive(self) -> zipfile.ZipFile:
        """The file as a zip archive, whose stated unpacked size is within the limit."""
        archive = zipfile.ZipFile(io.BytesIO(self.data))
        size = sum(member.file_size for member in archive.infolist())
        limits.check(size, limits.UNPACKED_BYTES, f"{self.name}, unpacked bytes", _SPLIT)
        return archive


def read_file(path: Any, encoding: str | None = None) -> File:
    """The file at ``path``, gunzipped if need be."""
    name = str(path)
    try:
        limits.check(Path(path).expanduser().stat().st_size, limits.FILE_BYTES, f"{name}, bytes", _SPLIT)
        with Path(path).expanduser().open("rb") as stream:
            data = stream.read(Path(path).expanduser().stat().st_size or limits.FILE_BYTES)
    except OSError as error:
        raise InputError(
            f"Cannot read {name}: {(error.strerror or 'error').lower()}. Check the path."
        ) from error
    if data.startswith(b"\x1f\x8b"):
        try:
            # A first pass only counts, so that a file past the limit never fills the memory.
            with gzip.GzipFile(fileobj=io.BytesIO(data)) as packed:
                size = packed.seek(limits.UNPACKED_BYTES + 1)
            limits.check(size, limits.UNPACKED_BYTES, f"{name}, unpacked bytes", _SPLIT)
            data = gzip.decompress(data)
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"{name} is a damaged gzip file ({first_line(error)}). Get it again.") from error
    if not data.strip():
        raise InputError(f"{name} is empty. Check the path, or export it again.")
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name} is an old or a protected Excel file. Save it as xlsx or CSV.")
    return File(name, data, encoding)


def check_nesting(text: str, name: str) -> None:
    """Refuse JSON or GML whose brackets go deeper than the limit."""
    depth = 0
    for token in re.finditer(r'"(?:[^"\\]|\\.)*+"|([\[{])|([\]}])', text):
        if token.lastindex:
            depth += 1 if token.lastindex == 1 else -1
            if depth > limits.NESTING:
                limits.check(depth, limits.NESTING, f"{name}, levels of nesting", "Flatten it.")
