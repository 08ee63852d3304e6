"""Rows from JSON, JSONL, CSV and Parquet, each with its place in the file."""

import csv
import io
import itertools
import json
import re
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from shamanq_formats import ShamanQError

from .rows import TEXT_COLUMNS, column_name

if TYPE_CHECKING:
    from _csv import Reader

Rows = Iterator[tuple[str, Any]]

_DELIMITERS = ",;\t|"
_TITLE_ROWS = 20
_NON_SPACE = re.compile(r"[^\s\ufeff]")


def json_rows(text: str, name: str) -> Rows:
    """One value or many, so JSON and JSONL read alike whatever the file is called."""
    decoder, position, line, counted = json.JSONDecoder(), 0, 1, 0
    while found := _NON_SPACE.search(text, position):
        line, counted = line + text.count("\n", counted, found.start()), found.start()
        try:
            value, position = decoder.raw_decode(text, found.start())
        except (ValueError, RecursionError) as error:
            at, cause = getattr(error, "lineno", line), getattr(error, "msg", "too deep")
            raise ShamanQError(f"Line {at} of {name} is not valid JSON ({cause}).") from None
        yield from ((f"Line {line} of {name}", row) for row in _rows_in(value))


def _rows_in(value: Any) -> list[Any]:
    if isinstance(value, dict):
        cells = {column_name(key): cell for key, cell in value.items()}
        if isinstance(cells.get("text"), list):
            return list(cells["text"])
        lists = [cell for cell in cells.values() if isinstance(cell, list)]
        if len(lists) == 1 and not cells.keys() & {*TEXT_COLUMNS, "prompt", "question"}:
            return _rows_in(lists[0])
    if isinstance(value, list) and not _is_conversation(value):
        return value
    return [value]


def _is_conversation(rows: list[Any]) -> bool:
    return all(isinstance(row, dict) and "role" in map(column_name, row) for row in rows)


def csv_rows(text: str, name: str) -> Rows:
    csv.field_size_limit(2**31 - 1)
    delimiter, header_row = _find_header(text, name)
    header = next(itertools.islice(_split(text, delimiter), header_row, None))
    # The header shows whether a space after each delimiter is layout or text.
    spaced = len(header) > 1 and all(cell.startswith(" ") for cell in header[1:])
    reader = _split(text, delimiter, spaced=spaced)
    header = next(itertools.islice(reader, header_row, None))
    # An open quote swallows the rest of the file, and with it a line added at the end.
    *_, last = _split(text + "\nend", delimiter, spaced=spaced)
    if last != ["end"]:
        raise ShamanQError(f"{name} has a quotation mark that is never closed. Close or double it.")
    for cells in reader:
        place = f"Line {reader.line_num} of {name}"
        if any(cell.strip() for cell in cells[len(header) :]):
            raise ShamanQError(
                f"{place} has more cells than the header. Quote text that holds {delimiter!r}."
            )
        if cells != header:
            yield place, dict(itertools.zip_longest(header, cells[: len(header)]))


def _find_header(text: str, name: str) -> tuple[str, int]:
    """The first row that names a text column; titles and `sep=` lines may stand above it."""
    found = []
    for delimiter in _DELIMITERS:
        rows = list(itertools.islice(_split(text, delimiter, spaced=True), _TITLE_ROWS))
        for index, cells in enumerate(rows):
            if set(map(column_name, cells)) & set(TEXT_COLUMNS):
                # With one column, the right delimiter is one that splits no row.
                ragged = sum(len(row) > len(cells) for row in rows[index:])
                found.append((index, -len(cells), ragged, delimiter))
                break
    if not found:
        raise ShamanQError(
            f"{name} has no column named `text` or `messages`; it begins "
            f"{text.lstrip()[:60].partition(chr(10))[0]!r}. Give the column of text that name."
        )
    index, _, _, delimiter = min(found)
    return delimiter, index


def _split(text: str, delimiter: str, *, spaced: bool = False) -> "Reader":
    return csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=spaced)


def parquet_rows(data: bytes, name: str) -> Rows:
    import pyarrow
    import pyarrow.parquet

    try:
        batches = pyarrow.parquet.ParquetFile(io.BytesIO(data)).iter_batches()
        rows = (row for batch in batches for row in batch.to_pylist())
        yield from ((f"Row {index} of {name}", row) for index, row in enumerate(rows, 1))
    except (pyarrow.ArrowException, OSError) as error:
        raise ShamanQError(f"{name} is not a whole Parquet file: {error}") from error
