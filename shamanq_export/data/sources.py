"""Documents from a file, a folder of files or a data set on the Hub."""

import gzip
import re
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from shamanq_formats import ShamanQError
from shamanq_formats.errors import first_line

from .encoding import decode
from .records import csv_rows, json_rows, parquet_rows
from .rows import Document, documents_of, joined_by_blank_lines

SELF = "self"

_ROW_READERS = {".json": json_rows, ".jsonl": json_rows, ".ndjson": json_rows}
_ROW_READERS |= {".csv": csv_rows, ".tsv": csv_rows}
_FILE_SUFFIXES = {*_ROW_READERS, ".parquet", ".gz", ".txt", ".raw", ".md", ".text"}
_DATA_SET = re.compile(r"(\w[\w.-]*(?:/\w[\w.-]*)?)(?::([\w.-]*))?(?::([\w.-]+))?")
_OTHER_FORMATS = {
    b"PK\x03\x04": "a zip or Office file",
    b"%PDF-": "a PDF",
    b"\xd0\xcf\x11\xe0": "an Office file",
}
_OFFLINE = "Give a local file or folder instead, or `self` for text sampled from the model."


class HubError(ShamanQError):
    """The Hub did not serve a data set."""

    def __init__(self, message: str, data_set: str = "") -> None:
        super().__init__(message)
        self.data_set = data_set


def names_a_data_set(source: str) -> bool:
    path = Path(source)
    is_local = source == SELF or path.exists() or _looks_like_path(path)
    return not is_local and bool(_DATA_SET.fullmatch(source))


@dataclass(frozen=True, slots=True)
class SourceReader:
    encoding: str | None
    warn: Callable[[str], None]
    hub_characters: int  # data sets can be endless, so they are streamed this much at a time
    hub_split: str = "train"
    # One text from a data set's rows with blank lines between them, as papers treat WikiText.
    join_rows: bool = False

    def read(self, source: str) -> list[Document]:
        path = Path(source)
        if path.is_dir():
            documents = [document for file in self._files_in(path) for document in self._file(file)]
        elif path.exists():
            documents = list(self._file(path))
        elif names_a_data_set(source):
            documents = next(self.stretches(source), [])
        else:
            raise ShamanQError(f"There is no file or folder {source}. Check the path.")
        if not documents:
            raise ShamanQError(f"{source} holds no text. {_OFFLINE}")
        return documents

    def stretches(self, source: str) -> Iterator[list[Document]]:
        """A data set on the Hub, from its start to its end."""
        rows, left = [], self.hub_characters
        for place, row in self._rows(source):
            rows.append((place, row))
            left -= sum(len(str(document)) for document in documents_of(rows[-1:]))
            if left <= 0:
                yield self._documents(rows)
                rows, left = [], self.hub_characters
        if documents := self._documents(rows):
            yield documents

    def _documents(self, rows: list[tuple[str, Any]]) -> list[Document]:
        return joined_by_blank_lines(rows) if self.join_rows else list(documents_of(rows))

    def _files_in(self, folder: Path) -> list[Path]:
        visible = sorted(
            path
            for path in folder.rglob("*")
            if path.is_file()
            and not any(
                part.startswith((".", "~$", "__MACOSX")) for part in path.relative_to(folder).parts
            )
        )
        files = [path for path in visible if path.suffix.lower() in {"", *_FILE_SUFFIXES}]
        if skipped := sorted(set(visible) - set(files)):
            self.warn(f"Skipped {len(skipped)} files of other kinds, such as {skipped[0]}.")
        return files

    def _file(self, path: Path) -> Iterator[Document]:
        data, name = _read_bytes(path), str(path)
        for magic, kind in _OTHER_FORMATS.items():
            if data.startswith(magic):
                raise ShamanQError(f"{name} is {kind}. Save it as plain text, CSV or JSONL.")
        suffix = Path(path.name.lower().removesuffix(".gz")).suffix
        if suffix == ".parquet" or data[:4] == data[-4:] == b"PAR1":
            return documents_of(parquet_rows(data, name))
        text = decode(data, name, self.encoding, self.warn)
        return documents_of(
            _ROW_READERS[suffix](text, name) if suffix in _ROW_READERS else [(name, text)]
        )

    def _rows(self, source: str) -> Iterator[tuple[str, Any]]:
        import datasets

        name, config, split, *_ = *source.split(":"), "", ""
        try:
            rows = datasets.load_dataset(
                name, config or None, split=split or self.hub_split, streaming=True
            )
            yield from ((f"Row {index} of {name}", row) for index, row in enumerate(rows, 1))
        except Exception as error:  # datasets passes on the errors of every layer below it
            raise HubError(
                f"{name} is no local file, and the Hub did not serve it as a data set: "
                f"{first_line(error)}. {_OFFLINE}",
                name,
            ) from error


def _looks_like_path(path: Path) -> bool:
    return path.suffix.lower() in _FILE_SUFFIXES or (len(path.parts) > 1 and path.parent.is_dir())


def _read_bytes(path: Path) -> bytes:
    try:
        data = path.read_bytes()
        return gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data
    except (OSError, EOFError, zlib.error) as error:
        raise ShamanQError(
            f"Cannot read {path}: {getattr(error, 'strerror', None) or error}."
        ) from error
