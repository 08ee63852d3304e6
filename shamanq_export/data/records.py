"""Rows from JSON, JSONL, CSV and Parquet, each with its place in the file."""

import csv
import io
import itertools
import json
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from shamanq_formats import ShamanQError

from .rows import REQUEST_COLUMNS, TEXT_COLUMNS, column_name, holds_text

if TYPE_CHECKING:
    from _csv import Reader

Rows = Iterator[tuple[str, Any]]

_DELIMITERS = ",;\t|"
_FENCES = ("```", "~~~")  # that close a table which was copied from Markdown
_TITLE_ROWS, _TOP_LINES, _CHECKED_ROWS = 20, 1000, 200_000
_LONG_LIST = 1 << 20  # characters; such a list is read element by element
_LONGEST_ROW = 1 << 26
_NON_SPACE = re.compile(r"[^\s\ufeff]")


def json_rows(pieces: Iterable[str], name: str) -> Rows:
    """One value or many, so JSON and JSONL read alike whatever the file is called."""
    text = _JsonText(iter(pieces), name)
    while first := text.peek():
        if first == "[" and not text.holds_a_whole_value():
            yield from _elements(text)
        else:
            place = text.place()
            yield from ((place, row) for row in _rows_in(text.value()))


def _elements(text: "_JsonText") -> Rows:
    while (mark := text.take()) != "]":
        if mark not in ("[", ","):
            raise ShamanQError(f"{text.place()} is not valid JSON (Expecting ',' delimiter).")
        text.peek()
        yield text.place(), text.value()


class _JsonText:
    def __init__(self, pieces: Iterator[str], name: str) -> None:
        self._pieces, self._name, self._decode = pieces, name, json.JSONDecoder().raw_decode
        self._text, self._at, self._line = "", 0, 1

    def place(self) -> str:
        return f"Line {self._line} of {self._name}"

    def peek(self) -> str:
        """The next character that is no space, or none at the end."""
        while not (found := _NON_SPACE.search(self._text, self._at)):
            self._move(len(self._text))
            if not self._grow():
                return ""
        self._move(found.start())
        return found[0]

    def take(self) -> str:
        mark = self.peek()
        self._move(self._at + len(mark))
        return mark

    def holds_a_whole_value(self) -> bool:
        if len(self._text) - self._at < _LONG_LIST and self._grow():
            return self.holds_a_whole_value()
        with suppress(ValueError, RecursionError):
            return bool(self._decode(self._text, self._at))
        return len(self._text) - self._at < _LONG_LIST  # and then `value` names the fault

    def value(self) -> Any:
        while True:
            try:
                value, end = self._decode(self._text, self._at)
            except (ValueError, RecursionError) as error:
                at, cause = getattr(error, "pos", self._at), getattr(error, "msg", "too deep")
                may_be_cut = cause.startswith("Unterminated") or at > len(self._text) - 16
                if may_be_cut and self._grow():
                    continue
                self._move(at)
                raise ShamanQError(f"{self.place()} is not valid JSON ({cause}).") from None
            self._move(end)
            return value

    def _move(self, to: int) -> None:
        self._line, self._at = self._line + self._text.count("\n", self._at, to), to

    def _grow(self) -> bool:
        """To twice what is left, so that a long row is parsed only a few times."""
        parts = [self._text[self._at :]]
        if len(parts[0]) > _LONGEST_ROW:
            raise _too_long(self.place())
        for piece in self._pieces:
            parts.append(piece)
            if sum(map(len, parts)) > 2 * len(parts[0]):
                break
        if len(parts) > 1:
            self._text, self._at = "".join(parts), 0
        return len(parts) > 1


def _too_long(place: str) -> ShamanQError:
    return ShamanQError(
        f"{place} begins a row of more than {_LONGEST_ROW:,} characters, which is the limit. "
        "Give shorter rows, one on each line, or plain text."
    )


def _rows_in(value: Any) -> list[Any]:
    if isinstance(value, dict):
        cells = {column_name(key): cell for key, cell in value.items()}
        if isinstance(cells.get("text"), list):
            return list(cells["text"])
        lists = [cell for cell in cells.values() if isinstance(cell, list)]
        if len(lists) == 1 and not cells.keys() & {*TEXT_COLUMNS, *REQUEST_COLUMNS}:
            return _rows_in(lists[0])
    if isinstance(value, list) and not _is_conversation(value):
        return value
    return [value]


def _is_conversation(rows: list[Any]) -> bool:
    return all(isinstance(row, dict) and "role" in map(column_name, row) for row in rows)


def csv_rows(
    read: Callable[[], Iterator[str]], name: str, *, tabs: bool, columns: Sequence[str] = ()
) -> Rows:
    """`read` gives the text in pieces, as often as it is called.

    The header names one of `columns`, or by default any that hold text.
    """
    csv.field_size_limit(_LONGEST_ROW)
    top = "".join(itertools.islice(_lines(read(), name), _TOP_LINES))
    delimiter, header_row = _find_header(top, name, "\t" * tabs + _DELIMITERS, columns)
    header = next(itertools.islice(_split(top, delimiter), header_row, None))
    # The header shows whether a space after each delimiter is layout or text.
    spaced = len(header) > 1 and all(cell.startswith(" ") for cell in header[1:])
    form: dict[str, Any] = {"delimiter": delimiter, "skipinitialspace": spaced}
    # Many writers of tabs quote nothing, and then a quotation mark is only text.
    if delimiter == "\t" and not _is_well_quoted(_lines(read(), name), form):
        form["quoting"] = csv.QUOTE_NONE
    rows = itertools.islice(_checked_rows(_lines(read(), name), form, name), header_row, None)
    _, header = next(rows)
    for place, cells in rows:
        if any(cell.strip() for cell in cells[len(header) :]):
            raise ShamanQError(
                f"{place} has more cells than the header. Quote text that holds {delimiter!r}."
            )
        if cells != header and "".join(cells).strip() not in _FENCES:
            yield place, dict(itertools.zip_longest(header, cells[: len(header)]))


def _checked_rows(lines: Iterator[str], form: dict[str, Any], name: str) -> Rows:
    """A stray quotation mark must not swallow the rows that follow it."""
    taken: list[str] = []

    def watched() -> Iterator[str]:
        for line in itertools.chain(lines, ["\n"]):  # which an open quote at the end takes too
            taken.append(line)
            yield line

    reader = csv.reader(watched(), **form)
    try:
        for cells in reader:
            place = f"Line {reader.line_num - len(taken) + 1} of {name}"
            if len(taken) > 1 and not _is_well_quoted(taken, form):
                raise ShamanQError(
                    f"{place} has a quotation mark that is never closed. Close or double it."
                )
            taken.clear()
            yield place, cells
    except csv.Error:
        raise _too_long(f"Line {reader.line_num - len(taken) + 1} of {name}") from None


def _is_well_quoted(lines: Iterable[str], form: dict[str, Any]) -> bool:
    with suppress(csv.Error):
        rows = csv.reader(lines, strict=True, **form)
        return all(True for _ in itertools.islice(rows, _CHECKED_ROWS))
    return False


def _lines(pieces: Iterator[str], name: str) -> Iterator[str]:
    rest, count = "", 0
    for piece in pieces:
        *whole, rest = (rest + piece).split("\n")
        count += len(whole)
        yield from (f"{line}\n" for line in whole)
        if len(rest) > _LONGEST_ROW:
            raise _too_long(f"Line {count + 1} of {name}")
    if rest:
        yield rest


def _find_header(text: str, name: str, delimiters: str, columns: Sequence[str]) -> tuple[str, int]:
    """The first row that names a text column; titles and `sep=` lines may stand above it."""
    found = []
    for order, delimiter in enumerate(delimiters):
        rows = list(itertools.islice(_split(text, delimiter, spaced=True), _TITLE_ROWS))
        for index, cells in enumerate(rows):
            names = set(map(column_name, cells))
            if names.intersection(columns) if columns else holds_text(names):
                # With one column, the right delimiter is one that splits no row.
                ragged = sum(len(row) > len(cells) for row in rows[index:])
                found.append((index, -len(cells), ragged, order, delimiter))
                break
    if not found:
        wanted = "` or `".join(columns or ("text", "messages"))
        raise ShamanQError(
            f"{name} has no column named `{wanted}`; it begins "
            f"{text.lstrip()[:60].partition(chr(10))[0]!r}. Give the column of text that name."
        )
    index, *_, delimiter = min(found)
    return delimiter, index


def _split(text: str, delimiter: str, *, spaced: bool = False) -> "Reader":
    return csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=spaced)


def parquet_rows(source: Path | io.BytesIO, name: str) -> Rows:
    import pyarrow
    import pyarrow.parquet

    try:
        batches = pyarrow.parquet.ParquetFile(source).iter_batches(256)
        rows = (row for batch in batches for row in batch.to_pylist())
        yield from ((f"Row {index} of {name}", row) for index, row in enumerate(rows, 1))
    except (pyarrow.ArrowException, OSError) as error:
        raise ShamanQError(f"{name} is not a whole Parquet file: {error}") from error
