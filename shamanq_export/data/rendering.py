"""A conversation as the text that its model would see, and what that text leaves out."""

import json
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import jinja2

from shamanq_formats import ShamanQError

from ..model.origin import Tokenizer
from .rows import Conversation

_TEXT_FIELDS = ("reasoning_content", "reasoning", "thinking", "tool_calls", "content")
_BOOKKEEPING_FIELDS = ("id", "type")  # of a tool or a call; a template need not show them
_NEARBY = 2048  # characters
_SEARCHES_OF_THE_WHOLE = 100


def render(
    conversation: Conversation, tokenizer: Tokenizer, source: str, left_out: Counter[str]
) -> str:
    """Return the text. Count in `left_out` the characters that the template drops, by field."""
    messages = conversation.messages
    parts = [("tools", conversation.tools)] if conversation.tools else []
    for message in messages:
        parts += [(key, message[key]) for key in _TEXT_FIELDS if message.get(key)]
    if not tokenizer.chat_template:
        return "\n\n".join(
            part if isinstance(part, str) else json.dumps(part, ensure_ascii=False)
            for _, part in parts
        )
    text = _apply_template(conversation, tokenizer, source)
    search = _Search(text)
    for key, part in parts:
        lines = (line.strip() for string in _strings_in(part) for line in string.split("\n"))
        left_out[key] += sum(len(line) for line in lines if line and not search.finds(line))
    return text


def _apply_template(conversation: Conversation, tokenizer: Tokenizer, source: str) -> str:
    """Try the messages as they are, and then with no null content and with parsed arguments."""
    options = {"tools": conversation.tools, "tokenize": False}
    with suppress(jinja2.TemplateError, TypeError):
        return str(tokenizer.apply_chat_template(conversation.messages, **options))
    try:
        eased = [
            _parsed(message) | {"content": message["content"] or ""}
            for message in conversation.messages
        ]
        return str(tokenizer.apply_chat_template(eased, **options))
    except (jinja2.TemplateError, TypeError, ValueError) as error:
        raise ShamanQError(
            f"The chat template refuses a conversation in {source}: {error}"
        ) from error


def _parsed(value: Any, key: str = "") -> Any:
    """Return a copy in which every tool call's `arguments` are an object, and not JSON text."""
    if isinstance(value, dict):
        return {name: _parsed(part, name) for name, part in value.items()}
    if isinstance(value, list):
        return [_parsed(part) for part in value]
    with suppress(ValueError):
        return json.loads(value) if key == "arguments" and isinstance(value, str) else value
    return value


def _strings_in(value: Any) -> Iterator[str]:
    if isinstance(value, dict):
        value = [part for key, part in _parsed(value).items() if key not in _BOOKKEEPING_FIELDS]
    if isinstance(value, list):
        yield from (text for part in value for text in _strings_in(part))
    elif isinstance(value, str):
        yield value


class _Search:
    """Looks for lines in a rendered text, in time that is proportional to their length.

    A template keeps the order of most things, so each line is sought near the last one found.
    Only a limited number are sought in the whole text.
    """

    def __init__(self, text: str) -> None:
        self._text = text
        self._position = 0
        self._whole_searches_left = _SEARCHES_OF_THE_WHOLE

    def finds(self, line: str) -> bool:
        """Say whether a line is in the text, as it is or escaped for JSON."""
        escaped = (json.dumps(line, ensure_ascii=ascii_only)[1:-1] for ascii_only in (False, True))
        forms = list(dict.fromkeys([line, *escaped]))
        reach = len(forms[-1]) + _NEARBY
        ahead = self._position + reach
        behind = max(self._position - reach, 0)
        if self._moves_to(forms, self._position, ahead) or self._moves_to(forms, behind, ahead):
            return True
        self._whole_searches_left -= 1
        return self._whole_searches_left >= 0 and self._moves_to(forms, 0, len(self._text))

    def _moves_to(self, forms: list[str], start: int, stop: int) -> bool:
        for form in forms:
            index = self._text.find(form, start, stop)
            if index >= 0:
                self._position = index + len(form)
                return True
        return False
