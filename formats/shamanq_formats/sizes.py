"""Counts of bytes, tokens and seconds, as people write them."""

import math
import re
from decimal import Decimal

from .errors import ShamanQError

_UNITS = {"": 0, "k": 1, "m": 2, "g": 3, "t": 4}


def parse_size(size: str | int) -> int:
    """Bytes from 6GB (powers of 1,000) or 6GiB (powers of 1,024)."""
    found = re.fullmatch(r"(\d+(?:\.\d+)?) ?([kmgt]?)(i?)b?", str(size).strip().lower())
    if not found:
        raise ShamanQError(f"{size!r} is not a size. Write it like 6GB or 512MiB.")
    return int(float(found[1]) * (1024 if found[3] else 1000) ** _UNITS[found[2]])


def format_size(size: int) -> str:
    power = min(max(len(str(size)) - 1, 0) // 3, 4)
    return f"{size / 1000**power:.1f} {' kMGT'[power]}B" if power else f"{size} B"


def parse_count(count: str | float) -> int:
    """From 20M, 500k, 1.5B or 2e6."""
    text = str(count).strip().lower()
    found = re.fullmatch(r"(\d+(?:_\d+)*(?:\.\d+)?(?:e\+?\d\d?)?) ?([kmbg]?)", text)
    if not found:
        raise ShamanQError(f"{count!r} is not a count. Write it like 20M or 500k.")
    return math.ceil(Decimal(found[1]).scaleb(3 * _UNITS[found[2].replace("b", "g")]))


def format_duration(seconds: float) -> str:
    """An estimate, so no finer than it can be known."""
    if seconds < 90:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"


def ceil_div(count: int, size: int) -> int:
    """Return how many pieces of `size` it takes to hold `count`."""
    return (count + size - 1) // size
