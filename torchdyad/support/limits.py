"""Sizes past which input is refused, before memory is spent on it."""

import contextlib
import math
import re
from pathlib import Path

from torchdyad.messages import InputError

FILE_BYTES = 2**30
UNPACKED_BYTES = 2**30
TABLE_ROWS = 50_000_000
TABLE_CELLS = 200_000_000
NESTING = 50
NODES = 2_000_000
WAVES = 200
TERMS = 20_000
TAGS = 1_000_000
LAYER_WIDTH = 8_192
UNOBSERVED_DYADS = 100_000_000
DEPENDENT_PAIRS = 15_000_000
SAMPLER_CELLS = 40_000_000

FEWER = "Keep only the rows and columns that the model needs."
# At its peak, a fit holds about as many numbers as this many p × p matrices.
_MATRICES = 40
# Measured peaks of reading, from the source to the network.
_TIE_BYTES = 130
_CELL_BYTES = 32


def check(size: int, limit: int, what: str, advice: str) -> None:
    """Refuse ``size`` units of ``what`` if that is past ``limit``."""
    if size > limit:
        raise InputError(f"{what}: {size:,} is past the limit of {limit:,}. {advice}")


def check_terms(p: int, what: str, advice: str) -> None:
    """Refuse more terms than the limit, or than the memory can hold the p × p matrices of."""
    check(p, TERMS, what, advice)
    if (size := _MATRICES * 8 * p**2) > 2**30:
        check(
            p, int(p * math.sqrt(max(free_bytes(), 0) / size)), f"{what}, in the memory that is free", advice
        )


def check_nodes(n: int, where: str) -> None:
    check(n, NODES, f"{where}, nodes", "Fit a part of the network.")


def check_table(rows: int, cells: int, where: str) -> None:
    """Refuse a table, or a list of ties, that is past the limits or the memory."""
    check(rows, TABLE_ROWS, f"{where}, rows", FEWER)
    check(cells, TABLE_CELLS, f"{where}, cells", FEWER)
    afford(rows * _TIE_BYTES + cells * _CELL_BYTES, where)


def afford(size: float, where: str) -> None:
    """Refuse to go on with ``where`` unless ``size`` more bytes are free."""
    if size > 2**26 and size > (free := free_bytes()):
        raise InputError(
            f"{where} is too large: it needs about {size / 1e9:.1f} GB more, and this process is "
            f"limited to {max(free, 0) / 1e9:.1f} GB more. {FEWER} Or use a machine with more memory."
        )


def free_bytes() -> float:
    """The least that the machine, a container and `ulimit -v` leave. Only Linux tells."""

    def number(file: str, pattern: str, unit: int = 1, default: float = math.inf) -> float:
        with contextlib.suppress(OSError):
            if match := re.search(pattern, Path(file).read_text()):
                return int(match[1]) * unit
        return default

    mapped, resident = (
        number("/proc/self/status", rf"{key}:\s*(\d+)", 1024, 0) for key in ("VmSize", "VmRSS")
    )
    return min(
        number("/proc/meminfo", r"MemAvailable:\s*(\d+)", 1024),
        number("/sys/fs/cgroup/memory.max", r"^(\d+)") - resident,
        number("/sys/fs/cgroup/memory/memory.limit_in_bytes", r"^(\d+)") - resident,
        number("/proc/self/limits", r"Max address space\s+(\d+)") - mapped,
    )
