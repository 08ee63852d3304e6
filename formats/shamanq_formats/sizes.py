"""Counts of bytes, tokens and seconds, as people write them."""

import math
import re
from decimal import Decimal

from .errors import ShamanQError

_UNITS = {"": 0, "k": 1, "m": 2, "g": 3, "t": 4}


def parse_size(size: str | int) -> int:
    """Return the bytes of a size such as 6GB (powers of 1,000) or 6GiB (powers of 1,024)."""
    match = re.fullmatch(r"(\d+(?:\.\d+)?) ?([kmgt]?)(i?)b?", str(size).strip().lower())
    if not match:
        raise ShamanQError(f"{size!r} is not a size. Write it like 6GB or 512MiB.")
    number, unit, is_binary = match.groups()
    base = 1024 if is_binary else 1000
    return int(float(number) * base ** _UNITS[unit])


def format_size(size: int) -> str:
    power = min(max(len(str(size)) - 1, 0) // 3, 4)
    return f"{size / 1000**power:.1f} {' kMGT'[power]}B" if power else f"{size} B"


def parse_count(count: str | float) -> int:
    """Return the value of a count such as 20M, 500k, 1.5B or 2e6."""
    text = str(count).strip().lower()
    match = re.fullmatch(r"(\d+(?:_\d+)*(?:\.\d+)?(?:e\+?\d\d?)?) ?([kmbg]?)", text)
    if not match:
        raise ShamanQError(f"{count!r} is not a count. Write it like 20M or 500k.")
    number, unit = match.groups()
    zeros = 3 * _UNITS[unit.replace("b", "g")]
    return math.ceil(Decimal(number).scaleb(zeros))


def format_duration(seconds: float) -> str:
    """Format an estimated duration, with only as many digits as an estimate deserves."""
    if seconds < 90:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"


def ceil_div(count: int, size: int) -> int:
    """Return how many pieces of `size` it takes to hold `count`."""
    return (count + size - 1) // size
