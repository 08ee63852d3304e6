"""Find the text, or the conversation, in one row of a data set."""

import json
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from shamanq_formats import ShamanQError

from .encoding import with_line_feeds

TEXT_COLUMNS = ("text", "messages", "conversations", "content", "conversation")
REQUEST_COLUMNS = ("instruction", "prompt", "question", "problem")
_CONTEXT_COLUMNS = ("input", "context")
_REPLY_COLUMNS = ("output", "completion", "response", "chosen", "solution", "answer")
_CONVERSATION_COLUMNS = ("messages", "conversations", "conversation")
_CHOICE_COLUMNS = ("choices", "options", "endings", "choice_a", "option_a", "a")
_ROLES = {"human": "user", "gpt": "assistant"}


@dataclass(frozen=True, slots=True)
class Conversation:
    messages: list[dict[str, Any]]  # with all that they hold, such as tool calls and reasoning
    tools: list[Any] | None = None


@dataclass(frozen=True, slots=True)
class LongText:
    """One document that need never be in memory whole."""

    pieces: Iterator[str]


Document = str | Conversation | LongText


def holds_text(columns: set[str]) -> bool:
    is_exchange = columns & set(REQUEST_COLUMNS) and columns & set(_REPLY_COLUMNS)
    return bool(columns & set(TEXT_COLUMNS) or is_exchange)


def column_name(key: object) -> str:
    return str(key).strip().lower()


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
        return _of_cells({column_name(key): value for key, value in row.items()}, place)
    if row is None or isinstance(row, str):
        return _text(row, place) if row and row.strip() else None
    if isinstance(row, list):
        return Conversation([_message(message, place) for message in row]) if row else None
    if isinstance(row, Conversation):
        return row
    raise ShamanQError(f"{place} holds {row!r:.40}, where text or a list of messages should be.")


def _of_cells(cells: dict[str, Any], place: str) -> Document | None:
    if len(cells) > 1 and not holds_text(set(cells)):
        raise ShamanQError(
            f"{place} has no `text` or `messages` field, only {', '.join(cells)}. "
            "Rename the one that holds the text, or give `prompt` and `completion`."
        )
    name = _first_filled(cells, TEXT_COLUMNS if len(cells) > 1 else cells)
    if name is None and (choices := _first_filled(cells, _CHOICE_COLUMNS)):
        raise ShamanQError(
            f"{place} is a multiple-choice question, with {', '.join(cells)}: its answer makes no "
            f"sense without `{choices}`. Write each row out as `prompt` and `completion`."
        )
    if name is None:
        row = _exchange(cells)
    else:
        row = _parsed(cells[name], place) if name in _CONVERSATION_COLUMNS else cells[name]
    document = _document(row, place)
    if not isinstance(document, Conversation):
        return document
    messages = document.messages
    system = cells.get("system") or cells.get("system_prompt")
    if system and messages[0]["role"] != "system":
        messages = [_message({"role": "system", "content": system}, place), *messages]
    return Conversation(messages, _parsed(cells.get("tools") or None, place) or None)


def _exchange(cells: dict[str, Any]) -> list[Any]:
    """Return a row's request and reply as messages. Either may be a list of messages already."""
    request, context, reply = (
        cells.get(_first_filled(cells, names) or "")
        for names in (REQUEST_COLUMNS, _CONTEXT_COLUMNS, _REPLY_COLUMNS)
    )
    if isinstance(context, str):
        request = f"{request}\n\n{context}" if isinstance(request, str) else request or context
    if isinstance(reply, list) and any(
        message.get("role") == "user" for message in reply[:2] if isinstance(message, Mapping)
    ):
        return reply  # it repeats the request
    turns = (
        said if isinstance(said, list) else [{"role": role, "content": str(said)}]
        for role, said in (("user", request), ("assistant", reply))
        if said is not None
    )
    return [message for turn in turns for message in turn]


def _first_filled(cells: Mapping[str, Any], names: Iterable[str]) -> str | None:
    def is_filled(cell: Any) -> bool:
        return bool(cell.strip()) if isinstance(cell, str) else cell not in (None, [])

    return next((name for name in names if is_filled(cells.get(name))), None)


def _parsed(cell: Any, place: str) -> Any:
    try:
        return json.loads(cell) if isinstance(cell, str) else cell
    except ValueError:
        raise ShamanQError(f"The messages or tools in {place} are not a JSON list.") from None


def _message(message: Any, place: str) -> dict[str, Any]:
    items = message.items() if isinstance(message, Mapping) else ()
    cells = {column_name(key): value for key, value in items if value is not None}
    role = cells.pop("role", cells.pop("from", None))  # ShareGPT has `from` and `value`
    content = cells.pop("content", cells.pop("value", None))
    if isinstance(content, list) and all(isinstance(part, Mapping) for part in content):
        content = "".join(str(part.get("text") or "") for part in content)
    if not isinstance(role, str) or not (isinstance(content, str) or (content is None and cells)):
        raise ShamanQError(f"A message in {place} lacks a `role` or a `content` as text.")
    role = column_name(role)
    if content:
        content = _text(content, place)
    _text(json.dumps(cells, ensure_ascii=False, default=str), place)
    return {"role": _ROLES.get(role, role), "content": content, **cells}


def _text(text: str, place: str) -> str:
    try:
        text.encode()
    except UnicodeEncodeError:
        raise ShamanQError(f"{place} holds half of a surrogate pair. Remove it.") from None
    return with_line_feeds(text)
