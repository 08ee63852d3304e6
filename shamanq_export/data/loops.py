"""Tell a text that goes round in circles."""

from collections.abc import Sequence

_PHRASE = 6  # tokens
_MOST_REPEATED = 0.4  # of a sound text's phrases; lists and code repeat some


def loops(ids: Sequence[int]) -> bool:
    """Judged on the whole and on the second half, as a loop may begin late."""
    phrases = [tuple(ids[start : start + _PHRASE]) for start in range(len(ids) - _PHRASE + 1)]
    parts = [part for part in (phrases, phrases[len(phrases) // 2 :]) if len(part) > _PHRASE]
    return any(len(set(part)) < (1 - _MOST_REPEATED) * len(part) for part in parts)
