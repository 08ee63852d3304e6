"""The error with which one of our own engines hands a model over to transformers."""

from shamanq_formats import ShamanQError


class UnsupportedError(ShamanQError):
    """The message names what the engine lacks."""
