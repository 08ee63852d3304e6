"""Bytes to text. A code page is never guessed: a wrong guess would pass unseen."""

import codecs
import re
from collections.abc import Iterable, Iterator
from itertools import chain, pairwise

from shamanq_formats import ShamanQError

_MARKS = (  # UTF-32's begin with UTF-16's, so they go first
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
    ((codecs.BOM_UTF8,), "utf-8"),
)
_ADVICE = "Save it as UTF-8, or name its encoding with --encoding, such as cp1252."


def decode(data: bytes, name: str, encoding: str | None) -> str:
    return "".join(decoded([data], name, encoding))


def decoded(chunks: Iterable[bytes], name: str, encoding: str | None) -> Iterator[str]:
    """Text with plain line feeds and no byte-order mark. A mark outranks `encoding`.

    Without either, the first chunk that is more than ASCII decides.
    """
    codec, decoder, lines, held = encoding, None, 0, ""
    for number, (data, following) in enumerate(pairwise(chain(chunks, [None]))):
        assert data is not None
        if not number:
            codec = next((own for marks, own in _MARKS if data.startswith(marks)), codec)
        if not codec and (b"\0" in data or not data.isascii()):
            codec = _unicode_form(data)
        try:
            decoder = decoder or (codecs.getincrementaldecoder(codec)() if codec else None)
            text = decoder.decode(data, following is None) if decoder else data.decode()
        except LookupError:
            raise ShamanQError(f"There is no encoding {codec!r}. Try utf-8 or cp1252.") from None
        except UnicodeDecodeError as error:
            line = lines + error.object[: error.start].decode(error.encoding, "replace").count("\n")
            raise ShamanQError(
                f"Line {line + 1} of {name} is not valid {codec}. {_ADVICE}"
            ) from None
        if "\0" in text:
            raise ShamanQError(f"{name} is not text: it holds NUL bytes. {_ADVICE}")
        text = held + text if number else text.lstrip("\ufeff")
        ready = text.removesuffix("\x1a") if following is None else text.rstrip("\r")
        lines, held = lines + ready.count("\n"), text[len(ready) :]
        yield plain_lines(ready)


def plain_lines(text: str) -> str:
    return re.sub("\r+\n|\r", "\n", text) if "\r" in text else text


def _unicode_form(data: bytes) -> str:
    even, odd = data[0::2].count(0), data[1::2].count(0)
    if max(even, odd) > 4 * min(even, odd) + max(1, len(data) // 100):
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"
