"""Failures that a user can act on. Each message gives the cause and the way out."""


class ShamanQError(Exception):
    """An expected failure; the commands print it with no traceback."""


class FormatError(ShamanQError):
    """A file that cannot be read as .sqpk."""


class NotSqpkError(FormatError):
    """The file is empty, or of another format."""


class TruncatedError(FormatError):
    """The file is shorter than its header says."""


class ChecksumError(FormatError):
    """The manifest or a tensor differs from what was written."""


class ManifestError(FormatError):
    """The header is malformed, contradicts itself or passes a limit."""


class VersionError(FormatError):
    """A later release wrote the file."""


def first_line(error: BaseException) -> str:
    """Return the first line of a library's error, to quote inside one of ours."""
    lines = str(error).strip().splitlines()
    return lines[0].rstrip(".") if lines else type(error).__name__
