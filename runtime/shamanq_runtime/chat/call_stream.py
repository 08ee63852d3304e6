"""Stream a tool call's arguments as JSON text while the model writes them."""

import json
import re
import secrets
from typing import Any

from ..results import ToolCallDelta
from .tool_forms import loads

# An escape is passed on only once it is complete, and so is a surrogate pair.
_IN_A_STRING = re.compile(
    r'(?:[^"\\]++|\\[^u]|\\u[dD][89abAB]..\\u.{4}|\\u(?![dD][89abAB]).{4})*+', re.DOTALL
)
_OUTSIDE = re.compile(r'\s*(?:(["{}\[\],:])|([\w.+-]+)(?=[\s,\]}]))')
_DEPTH_CHANGES = {"{": 1, "[": 1, "}": -1, "]": -1}
_SPACED = {",": ", ", ":": ": "}


def as_json(value: object) -> str:
    return json.dumps(value, ensure_ascii=False)


class CallStream:
    """Gives deltas that add up to `as_json` of the arguments.

    The last brace waits for `rest`, so that no client can run a call that proves unreadable.
    """

    def __init__(self, name: str) -> None:
        # Mistral's templates take only ids of nine letters and digits.
        self.id = secrets.token_hex(5)[:9]
        self._name = name
        self._sent = ""
        self._position = 0  # in the model's text
        self._depth = 0
        self._in_string = False

    def advance(self, begun: str) -> list[ToolCallDelta]:
        """Return what is new. `begun` is all that the model has written of the arguments."""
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
        """Consume one token of JSON, or a run of a string, and return it in normal form."""
        if self._in_string and (run := _IN_A_STRING.match(text, self._position)) and run[0]:
            characters = as_json(loads(f'"{run[0]}"'))[1:-1]
            self._position = run.end()
            return characters
        match = _OUTSIDE.match(text, self._position)
        if not match:
            return ""
        mark, word = match.groups()
        depth = self._depth + _DEPTH_CHANGES.get(mark, 0)
        if not depth:
            return ""
        step = as_json(loads(word)) if word else _SPACED.get(mark, mark)
        self._position = match.end()
        self._depth = depth
        if mark == '"':
            self._in_string = not self._in_string
        return step
