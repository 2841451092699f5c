"""Values as R writes them."""

import json
import re
from collections.abc import Sequence


def r_text(word: str) -> str:
    return json.dumps(word, ensure_ascii=False)


def r_levels(levels: Sequence[str]) -> str:
    """R takes bare numbers for positions."""
    if all(re.fullmatch(r"-?(0|[1-9]\d*)(\.\d+)?", level) for level in levels):
        return f"I(c({', '.join(levels)}))"
    return (
        f"c({', '.join(r_text(level.upper() if level in ('True', 'False') else level) for level in levels)})"
    )
