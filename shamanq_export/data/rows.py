"""Find the text, or the conversation, in one row of a data set."""

import json
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from shamanq_formats import ShamanQError

from .columns import (
    CONTEXT_COLUMNS,
    CONVERSATION_COLUMNS,
    REPLY_COLUMNS,
    REQUEST_COLUMNS,
    SYSTEM_COLUMNS,
    TEXT_COLUMNS,
    Cells,
    cells_of,
    check_choices,
    check_unread,
    column_name,
    first_filled,
    holds_text,
    is_material,
)
from .encoding import with_line_feeds
from .lists_in_cells import list_in

Message = dict[str, Any]

_ROLES = {"human": "user", "gpt": "assistant"}
_USUAL_ROLES = ("system", "developer", "user", "assistant", "tool")


@dataclass(frozen=True, slots=True)
class Conversation:
    messages: list[Message]  # with all that they hold, such as tool calls and reasoning
    tools: list[Any] | None = None


@dataclass(frozen=True, slots=True)
class LongText:
    """One document that need never be in memory whole."""

    pieces: Iterator[str]


Document = str | Conversation | LongText


def documents_of(rows: Iterable[tuple[str, Any]]) -> Iterator[Document]:
    """Yield the document of each row that has one. A row comes with its place, for errors."""
    for place, row in rows:
        if document := _document(row, place):
            yield document


def joined_by_blank_lines(rows: Iterable[tuple[str, Any]]) -> list[Document]:
    """Join the rows into one text, the empty ones too. Conversations follow it, as they are."""
    documents = [_document(row, place) or "" for place, row in rows]
    text = "\n\n".join(document for document in documents if isinstance(document, str))
    conversations = [document for document in documents if not isinstance(document, str)]
    return [text, *conversations] if text.strip() else [*conversations]


def lines_joined_by_blank_lines(documents: list[Document]) -> list[Document]:
    """Join a file's rows. A lone text is first cut into lines, as the Hub serves WikiText."""
    rows = documents
    if len(documents) == 1 and isinstance(text := documents[0], str):
        rows = [*re.findall(r".*\n|.+", text)]
    return joined_by_blank_lines(("The text", row) for row in rows)


def _document(row: Any, place: str) -> Document | None:
    if isinstance(row, Mapping):
        return _of_cells(cells_of(row, place), place)
    if row is None or isinstance(row, str):
        return _text(row, place) if row and row.strip() else None
    if isinstance(row, list):
        return Conversation([_message(message, place) for message in row]) if row else None
    if isinstance(row, Conversation):
        return row
    raise ShamanQError(f"{place} holds {row!r:.40}, where text or a list of messages should be.")


def _of_cells(cells: Cells, place: str) -> Document | None:
    if len(cells) > 1 and not holds_text(cells):
        raise ShamanQError(
            f"{place} has no `text` or `messages` field, only {', '.join(cells)}. "
            "Rename the one that holds the text, or give `prompt` and `completion`."
        )
    unread = dict(cells)
    name = first_filled(cells, TEXT_COLUMNS if len(cells) > 1 else cells)
    if name is None:
        messages = _take_exchange(unread, place)
    elif name in CONVERSATION_COLUMNS:
        messages = [_message(message, place) for message in _take_list(unread, name, place)]
        # Beside whole conversations, data sets often repeat the first request in other words.
        unread = {key: unread[key] for key in unread if is_material(key)}
        unread = {key: unread[key] for key in unread if key not in REQUEST_COLUMNS}
    elif isinstance(document := _document(cells[name], place), Conversation):
        messages = document.messages
        del unread[name]
    else:
        return document
    return _conversation(messages, unread, place) if messages else None


def _conversation(messages: list[Message], unread: Cells, place: str) -> Conversation:
    """Add the row's system prompt and tools, and check that no other cell is needed."""
    system_column = first_filled(unread, SYSTEM_COLUMNS)
    if system_column:
        system = _take_text(unread, system_column, place)
        if messages[0]["role"] != "system":
            messages = [_message({"role": "system", "content": system}, place), *messages]
    tools = _take_list(unread, "tools", place) if unread.get("tools") else None

    said = [message["content"] or "" for message in messages]
    ends_with_a_reply = messages[-1]["role"] == "assistant"
    request = "\n".join(said[:-1] if ends_with_a_reply else said)
    check_unread(unread, request=request, replies=said[-1:], place=place)
    return Conversation(messages, tools or None)


def _take_exchange(cells: Cells, place: str) -> list[Message]:
    """Take a request and its reply out of the cells. Either may be a list of messages already."""
    request = _take_turn(cells, first_filled(cells, REQUEST_COLUMNS), place)
    reply = _take_turn(cells, first_filled(cells, REPLY_COLUMNS), place)
    if isinstance(reply, list) and any(message["role"] == "user" for message in reply[:2]):
        return reply  # it repeats the request

    if not isinstance(request, list):
        contexts = [_take_text(cells, name, place) for name in CONTEXT_COLUMNS if cells.get(name)]
        request = "\n\n".join(filter(None, [request, *contexts]))
    messages = []
    for role, turn in (("user", request), ("assistant", reply)):
        if isinstance(turn, list):
            messages += turn
        elif turn:
            messages.append(_message({"role": role, "content": turn}, place))
    return messages


def _take_turn(cells: Cells, name: str | None, place: str) -> str | list[Message] | None:
    if name is None:
        return None
    cell = cells[name]
    if isinstance(cell, str) and _are_messages(spelled_out := list_in(cell)):
        cell = spelled_out
    if isinstance(cell, list) and all(isinstance(entry, Mapping) for entry in cell):
        del cells[name]
        return [_message(message, place) for message in cell]
    return _take_text(cells, name, place)


def _are_messages(entries: list[Any] | None) -> bool:
    return bool(entries) and all(
        isinstance(entry, Mapping) and entry.get("role") in _USUAL_ROLES for entry in entries or ()
    )


def _take_text(cells: Cells, name: str, place: str) -> str:
    cell = cells.pop(name)
    if not isinstance(cell, str):
        check_choices(cells, place)  # the likelier cause of a number for an answer
        raise ShamanQError(
            f"{place} holds {cell!r:.40} in `{name}`, which is no text. Save that column as text, "
            "and a table from pandas with orient='records'."
        )
    return cell


def _take_list(cells: Cells, name: str, place: str) -> list[Any]:
    cell = cells.pop(name)
    entries = list_in(cell) if isinstance(cell, str) else cell
    if not isinstance(entries, list):
        raise ShamanQError(f"{place} holds {cell!r:.40} in `{name}`, which is not a JSON list.")
    return entries


def _message(message: Any, place: str) -> Message:
    items = message.items() if isinstance(message, Mapping) else ()
    cells = {column_name(key): value for key, value in items if value is not None}
    role = cells.pop("role", cells.pop("from", None))  # ShareGPT has `from` and `value`
    content = cells.pop("content", cells.pop("value", None))
    if isinstance(content, list) and all(isinstance(part, Mapping) for part in content):
        content = "".join(_text_of_part(part, place) for part in content)
    if not isinstance(role, str) or not (isinstance(content, str) or (content is None and cells)):
        raise ShamanQError(f"A message in {place} lacks a `role` or a `content` as text.")
    role = column_name(role)
    if content:
        content = _text(content, place)
    _text(json.dumps(cells, ensure_ascii=False, default=str), place)
    return {"role": _ROLES.get(role, role), "content": content, **cells}


def _text_of_part(part: Mapping[str, Any], place: str) -> str:
    text = part.get("text")
    if not isinstance(text, str):
        kind = part.get("type") or "unknown"
        raise ShamanQError(
            f"A message in {place} has a part of the type `{kind}`, which holds no text. "
            "Leave out such conversations."
        )
    return text


def _text(text: str, place: str) -> str:
    try:
        text.encode()
    except UnicodeEncodeError:
        raise ShamanQError(f"{place} holds half of a surrogate pair. Remove it.") from None
    return with_line_feeds(text)
