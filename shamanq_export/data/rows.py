"""Find the text, or the conversation, in one row of a data set."""

import json
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from shamanq_formats import ShamanQError

from .encoding import plain_lines

Conversation = list[dict[str, str]]
Document = str | Conversation

TEXT_COLUMNS = ("text", "messages", "conversations", "content")
_ROLES = {"human": "user", "gpt": "assistant"}


def column_name(key: object) -> str:
    return str(key).strip().lower()


def documents_of(rows: Iterable[tuple[str, Any]]) -> Iterator[Document]:
    """`rows` pairs each row with its place, for messages. Empty rows give nothing."""
    for place, row in rows:
        if document := _document(row, place):
            yield document


def joined_by_blank_lines(rows: Iterable[tuple[str, Any]]) -> list[Document]:
    """Empty rows count too. Conversations stay as they are, after the text."""
    documents = [_document(row, place) or "" for place, row in rows]
    text = "\n\n".join(document for document in documents if isinstance(document, str))
    conversations = [document for document in documents if not isinstance(document, str)]
    return [text, *conversations] if text.strip() else [*conversations]


def lines_joined_by_blank_lines(documents: list[Document]) -> list[Document]:
    """A lone text has a row on each line, with its line feed, as the Hub serves WikiText."""
    rows = documents
    if len(documents) == 1 and isinstance(text := documents[0], str):
        rows = [*re.findall(r".*\n|.+", text)]
    return joined_by_blank_lines(("The text", row) for row in rows)


def _document(row: Any, place: str) -> Document | None:
    if isinstance(row, Mapping):
        cells = {column_name(key): value for key, value in row.items()}
        known = [name for name in TEXT_COLUMNS if name in cells]
        if not known and len(cells) > 1:
            raise ShamanQError(
                f"{place} has no `text` or `messages` field, only {', '.join(cells)}. "
                "Rename the one that holds the text."
            )
        name = next((name for name in known or cells if cells[name]), None)
        row = None if name is None else cells[name]
        if name in ("messages", "conversations") and isinstance(row, str):
            row = _parse_cell(row, place)
    if row is None or isinstance(row, str):
        return _text(row, place) if row and row.strip() else None
    if isinstance(row, list):
        return [_message(message, place) for message in row]
    raise ShamanQError(f"{place} holds {row!r:.40}, where text or a list of messages should be.")


def _parse_cell(cell: str, place: str) -> Any:
    try:
        return json.loads(cell)
    except ValueError:
        raise ShamanQError(f"The messages in {place} are not a JSON list.") from None


def _message(message: Any, place: str) -> dict[str, str]:
    cells = {column_name(k): v for k, v in message.items()} if isinstance(message, Mapping) else {}
    role, content = cells.get("role", cells.get("from")), cells.get("content", cells.get("value"))
    if isinstance(content, list) and all(isinstance(part, Mapping) for part in content):
        content = "".join(str(part.get("text") or "") for part in content)
    if not isinstance(role, str) or not isinstance(content, str):
        raise ShamanQError(f"A message in {place} lacks a `role` or a `content` as text.")
    role = column_name(role)
    return {"role": _ROLES.get(role, role), "content": _text(content, place)}


def _text(text: str, place: str) -> str:
    try:
        text.encode()
    except UnicodeEncodeError:
        raise ShamanQError(f"{place} holds half of a surrogate pair. Remove it.") from None
    return plain_lines(text)
