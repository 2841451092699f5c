"""Which notices a reader sees first."""

from collections.abc import Iterable

from torchdyad.messages import Message, Severity

_LEADING = 3
# These say who is not in the analysis.
_OF_THE_SAMPLE = (
    "block_not_asked",
    "nodes_left_out",
    "refitted_on_all",
    "silent_in_wave",
    "many_isolates",
    "named_without_row",
    "unknown_ids",
    "unfinished",
    "unobserved",
    "rows_without_id",
    "filled_from_other_waves",
)
# These say only how a file was tidied.
_ROUTINE = ("self_loops", "repeated_ties", "title_rows", "columns_by_wave", "dates", "unused_columns")


def ranked(notices: Iterable[Message]) -> tuple[list[Message], list[Message]]:
    """The three that bear most on the figures, no two of one kind; and the others, in the same order."""
    leading: dict[str, Message] = {}
    others = []
    for notice in sorted(notices, key=_rank):
        if len(leading) < _LEADING and notice.code not in leading:
            leading[notice.code] = notice
        else:
            others.append(notice)
    return list(leading.values()), others


def _rank(notice: Message) -> tuple[int, int]:
    if notice.severity is Severity.SERIOUS:
        return 0, 0
    if notice.code in _OF_THE_SAMPLE:
        return 1, _OF_THE_SAMPLE.index(notice.code)
    if notice.severity is Severity.CAUTION and notice.code not in _ROUTINE:
        return (2, 0)
    return (3, 0)
