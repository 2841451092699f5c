"""Plain data with NumPy arrays in it, as a zip archive. Arrays are members, the rest is ``fit.json``."""

import io
import json
import zipfile
from typing import Any

import numpy as np

from torchdyad.io.files import File

Plain = dict[str, Any]
"""A JSON object in which a value may also be an array."""


def packed(content: Plain) -> bytes:
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:

        def store(array: np.ndarray) -> dict[str, str]:
            name = f"{len(archive.namelist())}.npy"
            with archive.open(name, "w", force_zip64=array.nbytes > 2**30) as member:
                np.save(member, array, allow_pickle=False)
            return {"$array": name}

        archive.writestr("fit.json", json.dumps(content, default=store))
    return buffer.getvalue()


def unpacked(source: File) -> Plain:
    archive = source.archive()

    def with_arrays(item: Any) -> Any:
        if isinstance(item, list):
            return [with_arrays(value) for value in item]
        if not isinstance(item, dict):
            return item
        if item.keys() == {"$array"}:
            return np.load(io.BytesIO(archive.read(item["$array"])), allow_pickle=False)
        return {key: with_arrays(value) for key, value in item.items()}

    return with_arrays(File(source.name, archive.read("fit.json"), None).json())
