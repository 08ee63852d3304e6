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

from .columns import check_distinct, column_name, holds_text
from .json_layouts import rows_in

if TYPE_CHECKING:
    from _csv import Reader

Rows = Iterator[tuple[str, Any]]

_DELIMITERS = ",;\t|"
_FENCES = ("```", "~~~")  # that close a table which was copied from Markdown
_TITLE_ROWS = 20  # that may stand above the header
_TOP_LINES = 1000  # that the header and the delimiter are found from
_CHECKED_ROWS = 200_000  # of a file of tabs, to see whether it quotes its cells
_LONGEST_ROW = 1 << 26  # characters
_LONGEST_JSON = 1 << 30
_SPACE = re.compile(r"[\s\ufeff]*")


def json_rows(pieces: Iterable[str], name: str) -> Rows:
    """Read JSON and JSONL alike, whatever the file is called. Only JSONL is read as a stream."""
    lines = _lines(iter(pieces), name, _LONGEST_JSON)
    decode = json.JSONDecoder().raw_decode
    for line, text in enumerate(lines, 1):
        at = 0
        while (start := _SPACE.match(text, at).end()) < len(text):  # type: ignore[union-attr]
            line += text.count("\n", at, start)
            at = start
            try:
                value, at = decode(text, start)
            except (ValueError, RecursionError) as error:
                fault = getattr(error, "pos", start)
                cause = getattr(error, "msg", "too deep")
                # A value that goes on past this line is tried again with the rest of the file.
                if fault == len(text) and (rest := _rest_of(lines, f"Line {line} of {name}")):
                    text += rest
                    continue
                line += text.count("\n", start, fault)
                raise ShamanQError(f"Line {line} of {name} is not valid JSON ({cause}).") from None
            for index, row in enumerate(rows := rows_in(value), 1):
                item = f"Row {index} from line" if len(rows) > 1 else "Line"
                yield f"{item} {line} of {name}", row
            line += text.count("\n", start, at)


def _rest_of(lines: Iterator[str], place: str) -> str:
    rest = io.StringIO()
    for line in lines:
        if rest.write(line) and rest.tell() > _LONGEST_JSON:
            raise _too_long(place, _LONGEST_JSON)
    return rest.getvalue()


def _too_long(place: str, limit: int = _LONGEST_ROW) -> ShamanQError:
    return ShamanQError(
        f"{place} begins a row or a list of more than {limit:,} characters, which is the limit. "
        "Give shorter rows, one on each line, or plain text."
    )


def csv_rows(
    read: Callable[[], Iterator[str]], name: str, *, tabs: bool, columns: Sequence[str] = ()
) -> Rows:
    """Yield the rows below the header. `read` gives the text in pieces, anew at each call.

    The header is the first row that names one of `columns`, or by default a column of text.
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
    check_distinct(header, name)
    for place, cells in rows:
        if any(cell.strip() for cell in cells[len(header) :]):
            raise ShamanQError(
                f"{place} has more cells than the header. Quote text that holds {delimiter!r}."
            )
        if cells != header and "".join(cells).strip() not in _FENCES:
            yield place, dict(itertools.zip_longest(header, cells[: len(header)]))


def _checked_rows(lines: Iterator[str], form: dict[str, Any], name: str) -> Rows:
    """Yield each row's cells. Refuse a stray quotation mark, which would swallow later rows."""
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


def _lines(pieces: Iterator[str], name: str, limit: int = _LONGEST_ROW) -> Iterator[str]:
    """Yield whole lines from pieces of text, and refuse a line of more than `limit` characters."""
    begun: list[str] = []
    count = 0
    for piece in pieces:
        *ends, rest = piece.split("\n")
        for end in ends:
            yield "".join([*begun, end, "\n"])
            begun = []
            count += 1
        begun.append(rest)
        if sum(map(len, begun)) > limit:
            raise _too_long(f"Line {count + 1} of {name}", limit)
    yield from filter(None, ["".join(begun)])


def _find_header(text: str, name: str, delimiters: str, columns: Sequence[str]) -> tuple[str, int]:
    """Return the delimiter, and the header's row. Titles and `sep=` lines may stand above that."""
    candidates = []
    for order, delimiter in enumerate(delimiters):
        rows = list(itertools.islice(_split(text, delimiter, spaced=True), _TITLE_ROWS))
        for index, cells in enumerate(rows):
            names = set(map(column_name, cells))
            if names.intersection(columns) if columns else holds_text(names):
                # With one column, the right delimiter is one that splits no row.
                ragged = sum(len(row) > len(cells) for row in rows[index:])
                candidates.append((index, -len(cells), ragged, order, delimiter))
                break
    if not candidates:
        wanted = "` or `".join(columns or ("text", "messages"))
        raise ShamanQError(
            f"{name} has no column named `{wanted}`; it begins "
            f"{text.lstrip()[:60].partition(chr(10))[0]!r}. Give the column of text that name."
        )
    index, *_, delimiter = min(candidates)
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
