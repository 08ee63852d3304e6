"""Bytes to text: UTF-8, or what a byte-order mark or the user says. Nothing is guessed."""

import codecs
import re
from collections.abc import Iterable, Iterator

import webencodings

from shamanq_formats import ShamanQError

_ADVICE = "Save it as UTF-8, or name its encoding with --encoding, such as cp1252 or utf-16-le."
_DOS_END_OF_FILE = "\x1a"


def decode(data: bytes, name: str, encoding: str | None) -> str:
    return "".join(decode_chunks([data], name, encoding))


def decode_chunks(chunks: Iterable[bytes], name: str, encoding: str | None) -> Iterator[str]:
    """Yield text whose lines end in plain line feeds. A byte-order mark outranks `encoding`."""
    lines = 0
    held_back = ""  # may be half of a line break, or the mark that ends a DOS file
    try:
        fallback = webencodings.Encoding(encoding, codecs.lookup(encoding or "utf-8"))
        pieces, _ = webencodings.iter_decode(chunks, fallback, "strict")
        for piece in pieces:
            if "\0" in piece:
                raise ShamanQError(f"{name} is not text: it holds NUL bytes. {_ADVICE}")
            text = held_back + piece if lines or held_back else piece.lstrip("\ufeff")
            ready = text.rstrip("\r" + _DOS_END_OF_FILE)
            held_back = text[len(ready) :]
            lines += ready.count("\n")
            yield with_line_feeds(ready)
    except LookupError:
        raise ShamanQError(f"There is no encoding {encoding!r}. Try utf-8 or cp1252.") from None
    except UnicodeDecodeError as error:
        lines += error.object[: error.start].decode(error.encoding, "replace").count("\n")
        raise ShamanQError(
            f"Line {lines + 1} of {name} is not valid {encoding or error.encoding}. {_ADVICE}"
        ) from None
    if held_back:
        yield with_line_feeds(held_back.removesuffix(_DOS_END_OF_FILE))


def with_line_feeds(text: str) -> str:
    """Turn every kind of line ending into a line feed."""
    return re.sub("\r+\n?", _line_feeds_for, text) if "\r" in text else text


def _line_feeds_for(ending: re.Match[str]) -> str:
    """Returns before a line feed belong to it. Without one, each of them ends a line."""
    return "\n" if ending[0].endswith("\n") else "\n" * len(ending[0])
