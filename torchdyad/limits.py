"""Sizes past which input is refused, before memory is spent on it."""

from torchdyad.messages import InputError

FILE_BYTES = 2**30
UNPACKED_BYTES = 2**30
TABLE_CELLS = 200_000_000
NESTING = 50
NODES = 2_000_000
TERMS = 3_000
LAYER_WIDTH = 8_192
UNOBSERVED_DYADS = 100_000_000


def check(size: int, limit: int, what: str, remedy: str) -> None:
    """Refuse ``size`` units of ``what`` if that is past ``limit``."""
    if size > limit:
        raise InputError(f"{what}: {size:,} is past the limit of {limit:,}. {remedy}")
