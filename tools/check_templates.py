"""Check that what each chat template in a folder writes for a reply is read back as that reply.

    python -m tools.check_templates llama.cpp/models/templates

transformers renders each reply, and the runtime's reader gets the text whole and in random pieces.
A template that writes no calls is listed, and not counted.
"""

import json
import random
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from os.path import commonprefix
from pathlib import Path
from typing import Any

import click
from transformers.utils.chat_template_utils import render_jinja_template

from shamanq_formats import ShamanQError
from shamanq_runtime.chat.chat_format import ChatFormat
from shamanq_runtime.chat.reader import ReplyReader

Json = dict[str, Any]

END = "<|end-of-sequence|>"
_SPECIAL_TOKENS = {"bos_token": "<|start-of-sequence|>", "eos_token": END}
_QUESTION = {"role": "user", "content": "What is the weather in Zürich?"}
_THOUGHT = "The user asks about the weather.\n\nI need <b>two</b> facts."
_ANSWER = "It is 3 °C, and 1 < 2.\n\n[Rain] is likely."
_ARGUMENTS: Json = {
    "city": 'Zürich, "old" town: {a=1}\nit\'s <here> \\ there',
    "zip": "8001",
    "days": 3,
    "least": -0.5,
    "hot": True,
    "note": None,
    "hours": [6, 12],
    "units": {"of": ["°C", False, None], "digits": 1},
}
_TYPES = "string", "string", "integer", "number", "boolean", "null", "array", "object"
_SCHEMA = {
    "type": "object",
    "properties": {
        key: {"type": kind, "description": "An argument"}
        for key, kind in zip(_ARGUMENTS, _TYPES, strict=True)
    },
    "required": ["city"],
}
_SCHEMAS = {"get_weather": _SCHEMA, "now": {"type": "object", "properties": {}, "required": []}}
# How a call is written does not depend on its schema, and some templates fail on some types.
_SIMPLE = _SCHEMA | {"properties": {"city": {"type": "string", "description": "Where"}}}
_TOOLS = [
    {"type": "function", "function": {"name": name, "description": "A tool", "parameters": _SIMPLE}}
    for name in _SCHEMAS
]


@dataclass(frozen=True, slots=True)
class Reply:
    reasoning: str = ""
    text: str = ""
    calls: Sequence[tuple[str, Json]] = ()

    def as_message(self) -> Json:
        calls = [
            {"id": f"abcdefgh{index}", "type": "function", "function": {"name": n, "arguments": a}}
            for index, (n, a) in enumerate(self.calls)
        ]
        fields = {"reasoning_content": self.reasoning, "tool_calls": calls}
        given = {key: value for key, value in fields.items() if value}
        return {"role": "assistant", "content": self.text, **given}


_SIMPLE_CALL = ("get_weather", {"city": "Oslo"})
_REPLIES = {
    "answer": Reply(text=_ANSWER),
    "reasoning": Reply(_THOUGHT, _ANSWER),
    "one call": Reply(calls=[_SIMPLE_CALL]),
    "no arguments": Reply(calls=[("now", {})]),
    "two calls": Reply(
        _THOUGHT, calls=[_SIMPLE_CALL, ("get_weather", {"city": "Rome", "days": 1})]
    ),
    "every type": Reply(calls=[("get_weather", _ARGUMENTS)]),
}


def failures_of(chat_format: ChatFormat) -> list[str]:
    """Return a line for each reply that is not read back."""
    return [
        f"{name}: {problem}"
        for name, reply in _REPLIES.items()
        if (problem := _problem_with(chat_format, reply))
    ]


def format_of(source: str, response_template: Json | None = None) -> ChatFormat:
    return ChatFormat(
        source,
        special_tokens=_SPECIAL_TOKENS,
        end_tokens=[END],
        response_template=response_template,
    )


def _problem_with(chat_format: ChatFormat, reply: Reply) -> str | None:
    if reply.calls and not chat_format.reply.renders_calls:
        return None
    try:
        prompt = _render(chat_format, [_QUESTION], opens_reply=True)
        whole = _render(chat_format, [_QUESTION, reply.as_message()], opens_reply=False)
    except ShamanQError as error:
        # Some templates take only one call in a turn.
        return None if len(reply.calls) > 1 else str(error)
    shared, written = _split(prompt, whole)
    wanted = _as_far_as_shown(reply, written)
    if not written.lstrip().startswith(_THOUGHT):
        prompt = shared
    draw = random.Random(0)
    for longest in len(written), 1, 3, 9:
        found = _read(chat_format, prompt, list(_pieces(written, longest, draw)))
        if found != wanted:
            return f"{written!r} is read as {found}"
    return None


def _render(chat_format: ChatFormat, messages: list[Json], *, opens_reply: bool) -> str:
    variables: Json = chat_format.thinking.variables(thinking=True) | _SPECIAL_TOKENS
    try:
        rendered = render_jinja_template(
            conversations=[[dict(chat_format.shape.applied(message)) for message in messages]],
            tools=[*_TOOLS],
            chat_template=chat_format.template.source,
            add_generation_prompt=opens_reply,
            **variables,
        )
    except Exception as error:  # a template can make any operation fail
        raise ShamanQError(f"transformers cannot render it: {error}") from error
    return str(rendered[0][0])  # the texts come first, whatever its annotation says


def _split(prompt: str, whole: str) -> tuple[str, str]:
    """Split a chat into the prompt and what the model wrote, up to the end of the sequence.

    A prompt may open a reasoning that the finished turn lacks. It is then cut back before that.
    """
    prompt, whole = (text.rpartition(_QUESTION["content"])[2] for text in (prompt, whole))
    shared = commonprefix([prompt, whole])  # noqa: RUF071 - they are no paths
    if shared != prompt and shared.rfind("<") > shared.rfind(">"):
        shared = shared[: shared.rfind("<")]
    return shared, whole[len(shared) :].partition(END)[0]


def _as_far_as_shown(reply: Reply, written: str) -> Reply:
    """A template may leave out the reasoning, or all calls but the first."""
    reasoning = reply.reasoning if reply.reasoning[:20] in written else ""
    calls = reply.calls if "Rome" in written else reply.calls[:1]
    return Reply(reasoning, reply.text, list(calls))


def _pieces(text: str, longest: int, draw: random.Random) -> Iterator[str]:
    while text:
        length = longest if longest == len(text) else draw.randint(1, longest)
        yield text[:length]
        text = text[length:]


def _read(chat_format: ChatFormat, prompt: str, pieces: list[str]) -> Reply:
    reply_format = chat_format.reply
    reader = ReplyReader(reply_format, _SCHEMAS, open_reasoning=reply_format.open_reasoning(prompt))
    parts = [*(reader.push(piece, last=False) for piece in pieces), reader.push("", last=True)]
    deltas = [delta for part in parts for delta in part.deltas]
    calls = []
    for call in (call for part in parts for call in part.calls):
        streamed = "".join(delta.arguments for delta in deltas if delta.id == call.id)
        calls.append((call.name, call.arguments if json.loads(streamed) == call.arguments else {}))
    reasoning = "".join(part.reasoning for part in parts)
    return Reply(reasoning, "".join(part.text for part in parts).strip(), calls)


@click.command(help=__doc__)
@click.argument("folder", type=click.Path(exists=True, file_okay=False, path_type=Path))
def main(folder: Path) -> None:
    passed = 0
    counted = 0
    for path in sorted(folder.glob("*.jinja")):
        try:
            chat_format = format_of(path.read_text("utf-8"))
        except ShamanQError as error:
            click.echo(f"{path.stem}: cannot be compiled. {error}")
            continue
        failures = failures_of(chat_format)
        if chat_format.reply.renders_calls:
            counted += 1
            passed += not failures
        verdict = "FAILED" if failures else "passed"
        click.echo(
            f"{path.stem}: {verdict}{'' if chat_format.reply.renders_calls else ', no calls'}"
        )
        for failure in failures:
            click.echo(f"    {failure}")
    click.echo(f"{passed} of the {counted} templates that write calls passed.")


if __name__ == "__main__":
    main()
