"""Byte counts as people write them."""

import re

from shamanq_formats import ShamanQError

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
