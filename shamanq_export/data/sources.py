"""Documents from a file, a folder of files or a data set on the Hub."""

import gzip
import re
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from shamanq_formats import ShamanQError
from shamanq_formats.errors import first_line

from .encoding import decode
from .records import csv_rows, json_rows, parquet_rows
from .rows import Document, documents_of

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


@dataclass(frozen=True, slots=True)
class SourceReader:
    encoding: str | None
    warn: Callable[[str], None]
    hub_characters: int  # data sets can be endless, so only this much is streamed
    hub_split: str = "train"

    def read(self, source: str) -> list[Document]:
        path = Path(source)
        if path.is_dir():
            documents = [document for file in self._files_in(path) for document in self._file(file)]
        elif path.exists():
            documents = list(self._file(path))
        elif (name := _DATA_SET.fullmatch(source)) and not _looks_like_path(path):
            documents = list(self._data_set(*name.groups()))
        else:
            raise ShamanQError(f"There is no file or folder {source}. Check the path.")
        if not documents:
            raise ShamanQError(f"{source} holds no text. {_OFFLINE}")
        return documents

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

    def _data_set(self, name: str, config: str | None, split: str | None) -> Iterator[Document]:
        import datasets

        left = self.hub_characters
        try:
            rows = datasets.load_dataset(
                name, config or None, split=split or self.hub_split, streaming=True
            )
            for document in documents_of(
                (f"Row {i} of {name}", row) for i, row in enumerate(rows, 1)
            ):
                yield document
                left -= len(str(document))
                if left <= 0:
                    return
        except ShamanQError:
            raise
        except Exception as error:  # datasets passes on the errors of every layer below it
            raise ShamanQError(
                f"{name} is no local file, and the Hub did not serve it as a data set: "
                f"{first_line(error)}. {_OFFLINE}"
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
