"""Receive the tool calls that a parser finds, and pass on their arguments as they are written."""

import secrets
from collections.abc import Mapping
from typing import Any

from ..options import Json
from ..results import ToolCall, ToolCallDelta
from .cursor import NoMatchError
from .literals import as_json

Schemas = Mapping[str, Json]  # of each tool's arguments, by its name


class CallStream:
    """A call's deltas add up to `as_json` of its arguments.

    The last brace waits for `finish`, so the deltas of a call that breaks off are never valid JSON.
    """

    def __init__(self, schemas: Schemas) -> None:
        self.schemas = schemas
        self.calls: list[ToolCall] = []
        self.deltas: list[ToolCallDelta] = []
        self._has_held_brace = False
        self._start("")

    def begin(self, name: object) -> str:
        """Start a call, or raise NoMatchError if there is no such tool."""
        if not isinstance(name, str) or name not in self.schemas:
            raise NoMatchError
        self._start(name)
        return name

    def write(self, text: str) -> None:
        if self._has_held_brace:
            self._send("}")
        self._has_held_brace = text == "}"
        if not self._has_held_brace:
            self._send(text)

    def finish(self, name: str, arguments: dict[str, Any]) -> None:
        whole = as_json(arguments)
        sent = "".join(self._sent)
        if name != self._name or not whole.startswith(sent):  # a key came twice, say
            self.begin(name)
            sent = ""
        self._send(whole[len(sent) :])
        self.calls.append(ToolCall(id=self._id, name=name, arguments=arguments))
        self._start("")

    def _start(self, name: str) -> None:
        self._name = name
        self._id = secrets.token_hex(5)[:9]  # Mistral's templates take nine letters and digits
        self._sent: list[str] = []
        self._has_held_brace = False

    def _send(self, text: str) -> None:
        self._sent.append(text)
        if self.deltas and self.deltas[-1].id == self._id:
            text = self.deltas.pop().arguments + text
        self.deltas.append(ToolCallDelta(id=self._id, name=self._name, arguments=text))
