"""Bytes to text: UTF-8, or what a byte-order mark or the user says. Nothing is guessed."""

import codecs
import re
from collections.abc import Iterable, Iterator

import webencodings

from shamanq_formats import ShamanQError

_ADVICE = "Save it as UTF-8, or name its encoding with --encoding, such as cp1252 or utf-16-le."


def decode(data: bytes, name: str, encoding: str | None) -> str:
    return "".join(decoded([data], name, encoding))


def decoded(chunks: Iterable[bytes], name: str, encoding: str | None) -> Iterator[str]:
    """Yield text with plain line feeds. A byte-order mark outranks `encoding`."""
    lines, held = 0, ""
    try:
        given = webencodings.Encoding(encoding, codecs.lookup(encoding or "utf-8"))
        for piece in webencodings.iter_decode(chunks, given, "strict")[0]:
            if "\0" in piece:
                raise ShamanQError(f"{name} is not text: it holds NUL bytes. {_ADVICE}")
            text = held + piece if lines or held else piece.lstrip("\ufeff")
            ready = text.rstrip("\r\x1a")  # half of a line break, or DOS's end of file
            lines, held = lines + ready.count("\n"), text[len(ready) :]
            yield plain_lines(ready)
    except LookupError:
        raise ShamanQError(f"There is no encoding {encoding!r}. Try utf-8 or cp1252.") from None
    except UnicodeDecodeError as error:
        lines += error.object[: error.start].decode(error.encoding, "replace").count("\n")
        raise ShamanQError(
            f"Line {lines + 1} of {name} is not valid {encoding or error.encoding}. {_ADVICE}"
        ) from None
    yield from [plain_lines(held.removesuffix("\x1a"))] * bool(held)


def plain_lines(text: str) -> str:
    return re.sub("\r+\n|\r", "\n", text) if "\r" in text else text
