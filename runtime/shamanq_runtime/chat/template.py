"""Render a file's chat template as transformers does. The template is not trusted."""

import json
import sys
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import datetime
from typing import Any, NoReturn

from jinja2 import TemplateError, nodes
from jinja2.exceptions import SecurityError
from jinja2.ext import Extension
from jinja2.parser import Parser
from jinja2.sandbox import ImmutableSandboxedEnvironment

from ..options import Json, Messages, RequestError

_MOST_SECONDS = 5.0
_MOST_CHARACTERS = 1 << 26
_RESERVED = "messages", "add_generation_prompt", "tools", "documents"


class _GenerationTag(Extension):
    """{% generation %} marks the assistant's text for training, and changes nothing here."""

    tags = {"generation"}  # noqa: RUF012

    def parse(self, parser: Parser) -> list[nodes.Node]:
        next(parser.stream)
        return parser.parse_statements(("name:endgeneration",), drop_needle=True)


class _Sandbox(ImmutableSandboxedEnvironment):
    intercepted_binops = frozenset({"*", "**", "+"})

    def unsafe_undefined(self, obj: Any, attribute: str) -> NoReturn:
        raise SecurityError(f"it reaches for the Python attribute {attribute!r}")

    def call_binop(self, context: Any, operator: str, left: Any, right: Any) -> Any:
        sizes = [_size_of(operand) for operand in (left, right)]
        size = sum(sizes) if operator == "+" else sizes[0] * sizes[1]
        if size > _MOST_CHARACTERS or (operator == "**" and sizes[1] > 64):
            raise SecurityError("it builds a value that is too large")
        return super().call_binop(context, operator, left, right)


class ChatTemplate:
    def __init__(self, source: str, special_tokens: Mapping[str, str | None]) -> None:
        sandbox = _Sandbox(
            trim_blocks=True,
            lstrip_blocks=True,
            extensions=["jinja2.ext.loopcontrols", _GenerationTag],
        )
        sandbox.filters["tojson"] = _to_json
        sandbox.globals |= {name: text for name, text in special_tokens.items() if text is not None}
        sandbox.globals |= {"raise_exception": _refuse, "strftime_now": _now}
        with _guarded():
            tree = sandbox.parse(source)
            names = tree.find_all(nodes.Name)
            self.variables = {name.name for name in names if name.ctx == "load"}
            self._template = sandbox.from_string(tree)
        self.source = source

    def render(
        self,
        messages: Messages,
        switches: Json,
        tools: Sequence[Json] | None = None,
        *,
        opens_reply: bool = True,
    ) -> str:
        options = {name: value for name, value in switches.items() if value is not None}
        variables = dict(zip(_RESERVED, (list(messages), opens_reply, tools, None), strict=True))
        if taken := options.keys() & variables:
            raise RequestError(f"chat_template_kwargs cannot set {min(taken)!r}. Leave it out.")
        parts = []
        size = 0
        with _guarded():
            for part in self._template.generate(options | variables):
                parts.append(part)
                size += len(part)
                if size > _MOST_CHARACTERS:
                    raise SecurityError("it writes too much text")
        return "".join(parts)


@contextmanager
def _guarded() -> Iterator[None]:
    """Jinja has no limit on time, so a trace function watches the clock."""
    deadline = time.monotonic() + _MOST_SECONDS
    earlier = sys.gettrace()

    def watch(frame: Any, _event: str, _argument: object) -> Any:
        if time.monotonic() > deadline:
            raise SecurityError("it runs too long")
        return watch if frame.f_code.co_filename == "<template>" else None

    sys.settrace(watch)
    try:
        yield
    except Exception as error:  # a template can make any operation fail
        cause = str(error) or type(error).__name__
        raise RequestError(
            f"The chat template failed: {cause}. Change the messages, or give a raw prompt."
        ) from error
    finally:
        sys.settrace(earlier)


def _size_of(value: object) -> float:
    if isinstance(value, int | float):
        return abs(value)
    return len(value) if isinstance(value, str | list | tuple) else 1


def _to_json(value: object, ensure_ascii: bool = False, **options: Any) -> str:
    return json.dumps(value, ensure_ascii=ensure_ascii, **options)


def _refuse(message: str) -> NoReturn:
    raise TemplateError(message)


def _now(pattern: str) -> str:
    return datetime.now().strftime(pattern)
