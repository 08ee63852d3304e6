"""The parts of a message, in any API, as the text that the model reads.

A client sends its whole history in every request, so a part that is refused would end the
conversation for good. A note therefore takes the place of whatever the model cannot read. Only in
the user's newest message is such a part refused, since the user can still take it out.
"""

import base64
from collections.abc import Sequence
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, model_validator

from .bodies import Json, Part
from .errors import ApiError
from .request import message

_TEXT_TYPES = "text", "input_text", "output_text", "reasoning_text", "summary_text"
_MEDIA = {"image": "an image", "audio": "audio", "video": "a video"}  # by a word in a part's type
_FILE_TYPES = "document", "file", "input_file"
_UNREADABLE = "unreadable"  # a key of a turn, until `conversation` removes it


def as_parts(content: Any) -> Any:
    return [{"type": "text", "text": content}] if isinstance(content, str) else content


class _Source(Part):
    type: str
    media_type: str = ""
    data: str = ""
    content: "Content" = []

    def as_text(self) -> str | None:
        if self.type == "text":
            return self.data
        if self.type == "content":
            return joined(self.content, "\n")
        return _decoded(self.media_type, self.data)


class _File(Part):
    filename: str = ""
    file_data: str = ""  # a data URL

    def as_text(self) -> str | None:
        media_type, _, data = self.file_data.removeprefix("data:").partition(";base64,")
        text = _decoded(media_type, data)
        return None if text is None else _lines(self.filename, text)


class ContentPart(_File):
    """Has the fields of every type of part that holds text."""

    type: str
    text: str | None = None
    refusal: str = ""
    title: str = ""
    context: str = ""
    source: _Source | str = ""
    content: Any = None
    file: _File | None = None
    tool_name: str = ""

    @model_validator(mode="after")
    def _has_its_text(self) -> Self:
        if self.type in _TEXT_TYPES and self.text is None:
            raise ValueError(f"a part of type {self.type} needs a text")
        if self.type == "search_result":
            self.content = _Source.model_validate({"type": "content", "content": self.content})
        return self

    def as_text(self) -> str | None:
        """Return None if the part holds no text that we can read."""
        match self.type, self.source:
            case "refusal", _:
                return self.refusal
            case "document", _Source() as source:
                text = source.as_text()
                return None if text is None else _lines(self.title, self.context, text)
            case "search_result", str(address):
                return _lines(self.title, address, self.content.as_text())
            case "file" | "input_file", _:
                return _File.as_text(self.file or self)
            case "tool_reference", _:
                return f"The tool {self.tool_name} can now be called."
        return self.text if self.type in _TEXT_TYPES else None

    def described(self) -> str:
        if self.type in _FILE_TYPES:
            return "a file that is not plain text"
        media = (name for word, name in _MEDIA.items() if word in self.type)
        return next(media, f"a part of type {self.type[:60]!r}")


Content = Annotated[list[ContentPart], BeforeValidator(as_parts)]
_Source.model_rebuild()


def joined(parts: Sequence[ContentPart], between: str = "") -> str:
    texts = []
    for part in parts:
        text = part.as_text()
        if text is None:
            text = f"[Here was {part.described()}. You cannot see it: you read only text.]"
        texts.append(text)
    return between.join(texts)


def turn(role: str, parts: Sequence[ContentPart], between: str = "", **more: object) -> Json:
    """Return a message for `conversation`."""
    unreadable = [part.described() for part in parts if part.as_text() is None]
    return message(role, joined(parts, between), **more, **{_UNREADABLE: unreadable})


def conversation(turns: Sequence[Json]) -> list[Json]:
    """Return the messages for the model, unless it cannot read the user's newest one.

    A user's message that follows a tool's result is not refused. Agents put there the images that
    their tools have returned.
    """
    spoken = [one for one in turns if one["role"] != "system"]
    roles = [one["role"] for one in spoken[-2:]]
    is_from_the_user = roles[-1:] == ["user"] and roles[0] != "tool"
    if is_from_the_user and (unreadable := spoken[-1].get(_UNREADABLE)):
        text = f"The newest message holds {unreadable[0]}, and this model reads only text."
        text += " Send the messages without it."
        raise ApiError(400, text, "unsupported_content", "messages")
    return [{key: value for key, value in one.items() if key != _UNREADABLE} for one in turns]


def _decoded(media_type: str, data: str) -> str | None:
    if not media_type.startswith(("text/", "application/json")):
        return None
    try:
        return base64.b64decode(data).decode("utf-8-sig")
    except ValueError:
        return None


def _lines(*texts: str | None) -> str:
    return "\n".join(filter(None, texts))
