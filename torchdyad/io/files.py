"""A file's bytes and text: unpacked, decoded and within the limits."""

import bz2
import gzip
import io
import json
import lzma
import re
import unicodedata
import zipfile
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from torchdyad.data.record import Record
from torchdyad.io.formats.encodings import code_page, marked_encoding
from torchdyad.io.formats.kinds import kind_of
from torchdyad.messages import InputError, first_line
from torchdyad.support import limits

_PACKINGS: dict[str, tuple[bytes, Callable[..., Any]]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh\d1AY", bz2.open),
    "xz": (rb"\xfd7zXZ", lzma.open),
}


@dataclass
class File:
    """An input file, read whole."""

    name: str
    data: bytes
    encoding: str | None

    @cached_property
    def record(self) -> Record:
        return Record(self.name)

    @cached_property
    def format(self) -> str:
        start = self.data[:4000].decode(marked_encoding(self.data) or "utf-8", errors="replace")
        return kind_of(self.name, self.data, start)

    def text(self) -> str:
        marked = marked_encoding(self.data)
        limits.afford(len(self.data) * (2 if self.data.isascii() else 6), self.name)
        try:
            try:
                text = self.data.decode(marked or "utf-8")
            except UnicodeDecodeError as error:
                if marked:
                    raise
                text = self._in_code_page(error.start)
        except (UnicodeDecodeError, LookupError) as error:
            raise InputError(
                f"{self.name}: cannot decode the text ({first_line(error)}). Save it as UTF-8, "
                "or set `encoding`."
            ) from error
        if "\0" in text:
            raise InputError(f"{self.name} is not a text file. Save it as CSV, xlsx or Parquet.")
        if "\r" in text:
            text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
        return unicodedata.normalize("NFC", text).strip("\ufeff\x1a")

    def _in_code_page(self, start: int) -> str:
        if b"\0" in self.data:
            return "\0"
        line = self.data.count(b"\n", 0, start)
        trial = self.data[: start + 100_000].decode("utf-8", "replace")
        if not self.encoding and len(re.findall("[^\0-\x7f]", trial)) >= 3 * trial.count("\ufffd"):
            raise InputError(
                f"{self.name}, line {line + 1}: a byte is not UTF-8, though the rest of the file is. Type "
                "that line again, or set `encoding`."
            )
        page = self.encoding or code_page(self.data, start)
        text = self.data.decode(page)
        self.record.note("encoding", page, "encoding")
        if not self.encoding and page.encode() not in self.data[:100]:
            sample = self.data[self.data.rfind(b"\n", 0, start) + 1 : start + 200].split(b"\n")[0]
            self.record.warn(
                "encoding",
                f"{self.name} is not Unicode and was read as {page}, in which line {line + 1} is "
                f"'{sample.decode(page, 'ignore').strip()[:60]}'. If that looks wrong, set `encoding`.",
            )
        return text

    def json(self) -> Any:
        limits.afford(90 * (self.data.count(b",") + self.data.count(b"{")), self.name)
        text = self.text()
        _check_nesting(text, self.name)

        def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
            entries: dict[str, Any] = {}
            for key, value in pairs:
                if entries.setdefault(key, value) is not value and entries[key] != value:
                    raise InputError(
                        f"{self.name}: the key '{key}' stands twice, with different values. Keep one."
                    )
            return entries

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
        limits.check(size, limits.UNPACKED_BYTES, f"{self.name}, unpacked bytes", limits.FEWER)
        return archive


def read_file(path: Any, encoding: str | None = None) -> File:
    """The file at ``path``, unpacked if need be."""
    name = str(path)
    try:
        size = Path(path).expanduser().stat().st_size
        limits.check(size, limits.FILE_BYTES, f"{name}, bytes", limits.FEWER)
        limits.afford(size, name)
        with Path(path).expanduser().open("rb") as stream:
            data = stream.read(size or limits.FILE_BYTES)
    except OSError as error:
        raise InputError(
            f"Cannot read {name}: {(error.strerror or 'error').lower()}. Check the path."
        ) from error
    for packing, (magic, opened) in _PACKINGS.items():
        if re.match(magic, data[:8]):
            try:
                # A first pass only counts, so that a file past the limit never fills the memory.
                with opened(io.BytesIO(data)) as packed:
                    size = packed.seek(limits.UNPACKED_BYTES + 1)
                limits.check(size, limits.UNPACKED_BYTES, f"{name}, unpacked bytes", limits.FEWER)
                limits.afford(size, name)
                data = opened(io.BytesIO(data)).read(size)
            except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
                raise InputError(
                    f"{name} is a damaged {packing} file ({first_line(error)}). Get it again."
                ) from error
            break
    if not data or data.isspace():
        raise InputError(f"{name} is empty. Check the path, or export it again.")
    return File(name, data, encoding)


def _check_nesting(text: str, name: str) -> None:
    depth = 0
    for bracket in re.sub(r'(?:"(?:[^"\\]|\\.)*+"|[^\[\]{}"])++', "", text):
        depth += (bracket in "[{") - (bracket in "]}")
        if depth > limits.NESTING:
            limits.check(depth, limits.NESTING, f"{name}, levels of nesting", "Flatten it.")
