"""A tool call's arguments as JSON text, in step with the model that writes them."""

import json
import re
import secrets
from typing import Any

from ..results import ToolCallDelta
from .tool_forms import loads

# An escape counts once it is whole, and half of a surrogate pair waits for the other.
_IN_A_STRING = re.compile(
    r'(?:[^"\\]++|\\[^u]|\\u[dD][89abAB]..\\u.{4}|\\u(?![dD][89abAB]).{4})*+', re.DOTALL
)
_OUTSIDE = re.compile(r'\s*(?:(["{}\[\],:])|([\w.+-]+)(?=[\s,\]}]))')


def as_json(value: object) -> str:
    return json.dumps(value, ensure_ascii=False)


class CallStream:
    """The deltas add up to `as_json` of the arguments.

    The last brace waits for `rest`, so that no client can run a call that proves unreadable.
    """

    def __init__(self, name: str) -> None:
        # Mistral's templates take only ids of nine letters and digits.
        self.id, self._name = secrets.token_hex(5)[:9], name
        self._sent, self._at, self._depth, self._in_string = "", 0, 0, False

    def advance(self, begun: str) -> list[ToolCallDelta]:
        """`begun` is all of the arguments so far."""
        sent = len(self._sent)
        try:
            while step := self._step(begun):
                self._sent += step
        except ValueError:
            pass  # the call is broken, as its end will show
        return [self._delta(self._sent[sent:])] if len(self._sent) > sent else []

    def leads_to(self, name: str, arguments: dict[str, Any]) -> bool:
        return name == self._name and as_json(arguments).startswith(self._sent)

    def rest(self, arguments: dict[str, Any]) -> ToolCallDelta:
        return self._delta(as_json(arguments)[len(self._sent) :])

    def _delta(self, text: str) -> ToolCallDelta:
        return ToolCallDelta(id=self.id, name=self._name, arguments=text)

    def _step(self, text: str) -> str:
        if self._in_string and (run := _IN_A_STRING.match(text, self._at)) and run[0]:
            characters = as_json(loads(f'"{run[0]}"'))[1:-1]
            self._at = run.end()
            return characters
        if not (found := _OUTSIDE.match(text, self._at)):
            return ""
        mark, word = found.groups()
        depth = self._depth + (mark in ("{", "[")) - (mark in ("}", "]"))
        if not depth:
            return ""
        step = as_json(loads(word)) if word else mark + " " * (mark in ",:")
        self._at, self._depth = found.end(), depth
        self._in_string ^= mark == '"'
        return step
