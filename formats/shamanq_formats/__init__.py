"""The .sqpk file format. The names here are public; the modules behind them are not."""

from .errors import (
    ChecksumError,
    FormatError,
    ManifestError,
    NotSqpkError,
    ShamanQError,
    TruncatedError,
    VersionError,
)

__all__ = [
    "ChecksumError",
    "FormatError",
    "ManifestError",
    "NotSqpkError",
    "ShamanQError",
    "TruncatedError",
    "VersionError",
]
