"""Writing files so that a crash leaves the old content or the new, never a part."""

import os
from pathlib import Path

from torchdyad.messages import InputError


def write_file(path: str | os.PathLike, data: bytes) -> None:
    """Replace the file at ``path`` in one step."""
    target = Path(path)
    draft = target.with_name(f".{target.name}.partial")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with draft.open("wb") as stream:
            stream.write(data)
            stream.flush()
            os.fsync(stream.fileno())
        draft.replace(target)
    except OSError as error:
        raise InputError(
            f"Cannot write {target}: {(error.strerror or 'error').lower()}. Choose another place."
        ) from error
    finally:
        if draft.is_file():
            draft.unlink()
