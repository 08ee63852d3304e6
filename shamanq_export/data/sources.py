"""Documents from a file, a folder of files or a data set on the Hub."""

import io
import math
import re
import time
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import Any

from shamanq_formats import ShamanQError
from shamanq_formats.errors import first_line

from .compression import COMPRESSED_SUFFIXES, check_lines, chunks_of
from .encoding import decode_chunks
from .records import csv_rows, json_rows, parquet_rows
from .rows import Conversation, Document, LongText, documents_of, joined_by_blank_lines

SELF = "self"  # the name of synthetic text among the sources

_JSON = (".json", ".jsonl", ".ndjson")
_CSV = (".csv", ".tsv")
_FILE_SUFFIXES = {*_JSON, *_CSV, *COMPRESSED_SUFFIXES, ".parquet", ".txt", ".raw", ".md", ".text"}
_DATA_SET = re.compile(r"(\w[\w.-]*(?:/\w[\w.-]*)?)(?::([\w.-]*))?(?::([\w.-]+))?")
_OTHER_FORMATS = {
    b"PK\x03\x04": "a zip or Office file",
    b"%PDF-": "a PDF",
    b"\xd0\xcf\x11\xe0": "an Office file",
}
_REVISIONS = {  # of the default text, so that a recipe means the same on any day
    "Salesforce/wikitext": "b08601e04326c79dfdd32d625aee71d232d685c3",
    "allenai/c4": "1588ec454efa1a09f29cd18ddd04fe05fc8653a2",
    "HuggingFaceH4/ultrachat_200k": "8049631c405ae6576f93f445c6b8166f76f5505a",
}
_OPEN_FILES = 64  # of a large folder, that take turns
_TURN_CHARACTERS = 1 << 15
_HEAVIEST = 1_000_000
_RETRY_SECONDS = (2, 4, 8, 16, 32)
_OFFLINE = "Give a local file or folder instead, or `self` for text sampled from the model."


class HubError(ShamanQError):
    """The Hub did not serve a data set."""

    def __init__(self, message: str, data_set: str = "") -> None:
        super().__init__(message)
        self.data_set = data_set


def split_weight(source: str) -> tuple[str, float]:
    """Split SOURCE@WEIGHT. A file that has such a name is taken whole."""
    match = re.fullmatch(r"(.+)@([-+]?[\d.]+)", source)
    if not match or Path(source).exists():
        return source, 1.0
    name, weight = match.groups()
    if not re.fullmatch(r"\d*\.?\d+", weight) or not 0 < float(weight) <= _HEAVIEST:
        raise ShamanQError(
            f"The weight in {source} must be above 0 and at most {_HEAVIEST:,}, such as @2 or @0.5."
        )
    return name, float(weight)


def lasting_name(source: str) -> str:
    """Return a name for a source or a model that holds in any working directory."""
    name, _ = split_weight(source)
    if name == SELF or not Path(name).exists():
        return source
    return f"{Path(name).resolve()}{source.removeprefix(name)}"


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
    mixed_above: float = math.inf  # bytes; a larger folder may be read in part, so files take turns

    def documents(self, source: str) -> Iterator[Document]:
        """Yield a source's documents. Read each LongText to its end before taking the next."""
        path = Path(source)
        if path.exists():
            documents = self._local(path)
        elif names_a_data_set(source):
            documents = iter(next(self.data_set_parts(source), []))
        else:
            raise ShamanQError(f"There is no file or folder {source}. Check the path.")
        if (first := next(documents, None)) is None:
            raise ShamanQError(f"{source} holds no text. {_OFFLINE}")
        return chain([first], documents)

    def read(self, source: str) -> list[Document]:
        """Read a whole source into memory."""
        documents = self.documents(source)
        return [
            "".join(document.pieces) if isinstance(document, LongText) else document
            for document in documents
        ]

    def data_set_parts(self, source: str) -> Iterator[list[Document]]:
        """Stream a data set from the Hub, in parts of about `hub_characters`."""
        rows = []
        characters = 0
        for place, row in self._hub_rows(source):
            rows.append((place, row))
            characters += sum(len(str(document)) for document in documents_of(rows[-1:]))
            if characters >= self.hub_characters:
                yield self._documents(rows)
                rows = []
                characters = 0
        if documents := self._documents(rows):
            yield documents

    def _documents(self, rows: list[tuple[str, Any]]) -> list[Document]:
        return joined_by_blank_lines(rows) if self.join_rows else list(documents_of(rows))

    def _local(self, path: Path) -> Iterator[Document]:
        if not path.is_dir():
            yield from self._file(path)
        elif (path / "dataset_dict.json").exists() or any(path.glob("data-*-of-*.arrow")):
            yield from documents_of(self._saved_rows(path))
        else:
            files = self._files_in(path)
            if sum(file.stat().st_size for file in files) <= self.mixed_above:
                yield from chain.from_iterable(map(self._file, files))
            else:
                # A fixed shuffle, so that what is read first does not depend on the names' order.
                files.sort(key=lambda file: zlib.crc32(bytes(file.relative_to(path))))
                yield from _in_turns(map(self._file, files))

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
        name = str(path)
        is_compressed = path.suffix.lower() in COMPRESSED_SUFFIXES
        suffix = Path(path.stem if is_compressed else path.name).suffix.lower()
        # A pipe can be read only once, so its content is kept.
        kept = None if path.is_file() else list(chunks_of(path))
        head = next(iter(chunks_of(path) if kept is None else kept), b"")

        def read() -> Iterator[str]:
            return decode_chunks(chunks_of(path) if kept is None else kept, name, self.encoding)

        for magic, kind in _OTHER_FORMATS.items():
            if head.startswith(magic):
                raise ShamanQError(f"{name} is {kind}. Save it as plain text, CSV or JSONL.")
        if suffix == ".parquet" or head.startswith(b"PAR1\x15"):
            whole = io.BytesIO(b"".join(kept or chunks_of(path))) if kept or is_compressed else path
            return documents_of(parquet_rows(whole, name))
        if kept is None:
            check_lines(path)
        if suffix in _JSON:
            return documents_of(json_rows(read(), name))
        if suffix in _CSV:
            return documents_of(csv_rows(read, name, tabs=suffix == ".tsv"))
        pieces = read()
        first = list(islice(pieces, 2))
        if len(first) < 2:
            return documents_of([(name, "".join(first))])
        return iter([LongText(chain(first, pieces))])

    def _saved_rows(self, folder: Path) -> Iterator[tuple[str, Any]]:
        """Yield the rows of a folder that `save_to_disk` wrote."""
        import datasets

        try:
            rows = datasets.load_from_disk(str(folder))
            if isinstance(rows, datasets.DatasetDict):
                split = self.hub_split if self.hub_split in rows else next(iter(rows))
                if len(rows) > 1:
                    self.warn(f"Of the splits in {folder}, only `{split}` is read.")
                rows = rows[split]
            yield from ((f"Row {index} of {folder}", row) for index, row in enumerate(rows, 1))
        except Exception as error:  # datasets passes on the errors of every layer below it
            raise ShamanQError(
                f"Cannot read the data set in {folder}: {first_line(error)}. Save it again."
            ) from error

    def _hub_rows(self, source: str) -> Iterator[tuple[str, Any]]:
        """Yield a data set's rows. If the Hub is busy, wait, and go on after the last row."""
        import datasets

        name, _, rest = source.partition(":")
        config, _, split = rest.partition(":")
        done = 0
        waits = iter(_RETRY_SECONDS)
        while True:
            try:
                rows = datasets.load_dataset(
                    name,
                    config or None,
                    split=split or self.hub_split,
                    streaming=True,
                    revision=_REVISIONS.get(name),
                )
                for row in islice(rows, done, None):
                    done += 1
                    yield f"Row {done} of {name}", row
                return
            except Exception as error:  # datasets passes on the errors of every layer below it
                wait = next(waits, None) if _is_temporary(error) else None
                if wait is None:
                    raise HubError(
                        f"{name} is no local file, and the Hub did not serve it as a data set: "
                        f"{first_line(error)}. {_OFFLINE}",
                        name,
                    ) from error
                time.sleep(wait)


def _in_turns(files: Iterator[Iterator[Document]]) -> Iterator[Document]:
    """Yield from whichever of the open files has given the least text."""
    opened = (chain.from_iterable(map(_in_parts, documents)) for documents in files)
    characters = dict.fromkeys(islice(opened, _OPEN_FILES), 0)
    while characters:
        file = min(characters, key=lambda file: characters[file])
        document = next(file, None)
        if document is None:  # the next file, if there is one, takes this one's place
            count = characters.pop(file)
            characters |= dict.fromkeys(islice(opened, 1), count)
        else:
            characters[file] += len(str(document))
            yield document


def _in_parts(document: Document) -> Iterator[Document]:
    if isinstance(document, Conversation):
        return iter([document])
    pieces = [document] if isinstance(document, str) else document.pieces
    return (
        piece[start : start + _TURN_CHARACTERS]
        for piece in pieces
        for start in range(0, len(piece), _TURN_CHARACTERS)
    )


def _is_temporary(error: BaseException | None) -> bool:
    """Say whether the Hub answered that it is busy, which is worth waiting for."""
    if error is None:
        return False
    status = getattr(getattr(error, "response", None), "status_code", None)
    return status in (429, 500, 502, 503, 504) or _is_temporary(error.__cause__)


def _looks_like_path(path: Path) -> bool:
    return path.suffix.lower() in _FILE_SUFFIXES or (len(path.parts) > 1 and path.parent.is_dir())
