"""Bytes to text, in the encodings that people's files come in."""

import codecs
import re
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, pairwise

import charset_normalizer

from shamanq_formats import ShamanQError

_MARKS = (  # UTF-32's begin with UTF-16's, so they go first
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
    ((codecs.BOM_UTF8,), "utf-8"),
)
_NON_LATIN = ["cp1251", "koi8_r", "cp866", "cp1253", "cp1255", "cp1256", "cp874"]
_NON_LATIN += ["cp932", "euc_jp", "gb18030", "big5", "cp949"]
_ADVICE = "Save it as UTF-8, or name its encoding with --encoding."
_LONG_RUNS = re.compile(rb"[\x80-\xff]{4,}")
# What other Latin code pages look like as Windows-1252: symbols and capitals inside words.
_NOT_WESTERN = re.compile("[a-z][ƒ‚„†‡ˆ‰‹›˜¡-¬¯-³¶¸-¿÷][a-z]|[a-z][ŠŽŒŸÀ-Þ]|[a-z]ƒ")


def decode(data: bytes, name: str, encoding: str | None, warn: Callable[[str], None]) -> str:
    return "".join(decoded([data], name, encoding, warn))


def decoded(
    chunks: Iterable[bytes], name: str, encoding: str | None, warn: Callable[[str], None]
) -> Iterator[str]:
    """Text with plain line feeds and no byte-order mark. A mark outranks `encoding`.

    Without either, the first chunk that is more than ASCII decides.
    """
    codec, decoder, lines, held = encoding, None, 0, ""
    for number, (data, following) in enumerate(pairwise(chain(chunks, [None]))):
        assert data is not None
        if not number:
            codec = next((own for marks, own in _MARKS if data.startswith(marks)), codec)
        if not codec and (b"\0" in data or not data.isascii()):
            rest = b"".join(re.findall(rb"\A[\x80-\xbf]{1,3}", following or b""))
            whole = data + rest  # with the end of a UTF-8 character that the chunk cuts
            codec = _detect(whole, name, lines, warn)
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


def _detect(data: bytes, name: str, lines_before: int, warn: Callable[[str], None]) -> str:
    even, odd = data[0::2].count(0), data[1::2].count(0)
    if max(even, odd) > 4 * min(even, odd) + max(1, len(data) // 100):
        return "utf-16-le" if odd > even else "utf-16-be"
    loose = data.decode("utf-8", "surrogateescape")
    invalid = len(re.findall("[\udc80-\udcff]", loose))
    if even or odd or (2 * invalid <= len(re.findall("[^\0-\x7f]", loose)) and invalid < 10):
        return "utf-8"  # sound, or damaged in a few places, which the caller reports
    guess = "cp1252" if _looks_western(data) else _non_latin_code_page(data)
    if guess is None:
        line = loose.count("\n", 0, re.search("[\udc80-\udcff]", loose).start()) + 1  # type: ignore[union-attr]
        raise ShamanQError(
            f"Line {lines_before + line} of {name} is not UTF-8, and its code page is unclear. "
            f"{_ADVICE}"
        )
    warn(f"{name} is not UTF-8, and was read as {guess}. If that is wrong, use --encoding.")
    return guess


def _looks_western(data: bytes) -> bool:
    text = data.decode("cp1252", "replace")
    odd = sum(map(len, _LONG_RUNS.findall(data))) + len(_NOT_WESTERN.findall(text))
    return "\ufffd" not in text and 20 * odd <= len(re.findall("[^\0-\x7f]", text))


def _non_latin_code_page(data: bytes) -> str | None:
    if not _LONG_RUNS.search(data):
        return None
    best = charset_normalizer.from_bytes(data, cp_isolation=_NON_LATIN).best()
    return best.encoding if best and best.chaos < 0.1 and len(data) > 200 else None
