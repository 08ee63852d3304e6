"""Let a real model call two tools in turn, through OpenAI's and Anthropic's clients.

    python -m tools.check_tool_loop FILE

Each turn's prompt is compared with the one that transformers renders for the same conversation.
Where the template leaves a call out, the call must be the only difference.
"""

import difflib
import json
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import anthropic
import click

from shamanq_runtime import load_tokenizer
from shamanq_runtime.server.app import Settings, make_app
from shamanq_runtime.server.cards import card_of
from shamanq_runtime.server.library import Library
from shamanq_runtime.server.listening import Server

from .serving import client_at

Json = dict[str, Any]

_MOST_TURNS = 3  # for one question
_MOST_TOKENS = 200
# Each question, the tool that it needs, that tool's result, and a word of the right answer.
_STEPS = [
    ("What is the weather in Oslo right now?", "get_weather", "-7 degrees, snow", "7"),
    ("What is the stock price of IBM right now?", "get_stock_price", "231 dollars", "231"),
]


def _function(name: str, description: str, argument: str) -> Json:
    properties = {argument: {"type": "string", "description": f"The {argument}"}}
    parameters = {"type": "object", "properties": properties, "required": [argument]}
    return {"name": name, "description": description, "parameters": parameters}


_FUNCTIONS = [
    _function("get_weather", "Get the current weather in a city.", "city"),
    _function("get_stock_price", "Get the current price of a stock.", "symbol"),
]
_TOOLS = [{"type": "function", "function": function} for function in _FUNCTIONS]


@dataclass(frozen=True, slots=True)
class Turn:
    text: str
    calls: list[tuple[str, str, Json]]  # of an id, a name and arguments


class OpenAiChat:
    def __init__(self, port: int) -> None:
        self._create: Any = client_at(port).chat.completions.create
        self.history: list[Any] = []

    def next_turn(self) -> Turn:
        reply = self._create(
            model="model",
            messages=self.history,
            tools=_TOOLS,
            temperature=0,
            max_tokens=_MOST_TOKENS,
            reasoning_effort="none",
        )
        message = reply.choices[0].message
        self.history.append(message)
        calls = [
            (call.id, call.function.name, json.loads(call.function.arguments))
            for call in message.tool_calls or ()
        ]
        return Turn(message.content or "", calls)

    def add_result(self, call_id: str, text: str) -> None:
        self.history.append({"role": "tool", "tool_call_id": call_id, "content": text})


class AnthropicChat:
    def __init__(self, port: int) -> None:
        direct = anthropic.DefaultHttpxClient(trust_env=False)
        url = f"http://127.0.0.1:{port}"
        client = anthropic.Anthropic(base_url=url, api_key="none", http_client=direct)
        self._stream: Any = client.messages.stream
        self.history: list[Any] = []

    def next_turn(self) -> Turn:
        tools = [
            {"name": f["name"], "description": f["description"], "input_schema": f["parameters"]}
            for f in _FUNCTIONS
        ]
        request = {"model": "model", "messages": self.history, "max_tokens": _MOST_TOKENS}
        with self._stream(**request, tools=tools, extra_body={"temperature": 0}) as events:
            blocks = events.get_final_message().content
        self.history.append({"role": "assistant", "content": blocks})
        text = "".join(block.text for block in blocks if block.type == "text")
        return Turn(text, [(b.id, b.name, b.input) for b in blocks if b.type == "tool_use"])

    def add_result(self, call_id: str, text: str) -> None:
        result = {"type": "tool_result", "tool_use_id": call_id, "content": text}
        self.history.append({"role": "user", "content": [result]})


@contextmanager
def watched_server(file: Path) -> Iterator[tuple[int, list[list[int]]]]:
    """Serve a file in this process. Yield the port, and a list that gets each prompt's ids."""
    card = card_of(str(file), "auto", None, None, None)
    generator = card.load()
    prompts: list[list[int]] = []
    render = generator.prompt

    def noting(request: Any, options: Any) -> Any:
        prompt = render(request, options)
        prompts.append(prompt.ids)
        return prompt

    generator.prompt = noting  # type: ignore[method-assign]
    library = Library([replace(card, load=lambda: generator)], budget=0)
    server = Server(make_app(library, Settings(), log=lambda _: None))
    with socket.create_server(("127.0.0.1", 0)) as bound:
        thread = threading.Thread(target=server.run, args=([bound],))
        thread.start()
        try:
            yield bound.getsockname()[1], prompts
        finally:
            server.should_exit = True
            thread.join()


def check_prompt(ours: list[int], conversation: list[Json], tokenizer: Any) -> None:
    theirs = tokenizer.apply_chat_template(
        conversation, _TOOLS, add_generation_prompt=True, enable_thinking=False, return_dict=False
    )
    names = [call["function"]["name"] for m in conversation for call in m.get("tool_calls", ())]
    changes = difflib.SequenceMatcher(None, theirs, ours, autojunk=False).get_opcodes()
    for kind, their_start, their_end, start, end in changes:
        added = tokenizer.decode(ours[start:end])
        removed = tokenizer.decode(theirs[their_start:their_end])
        if kind == "equal":
            continue
        if removed.strip() or not any(name in added for name in names):
            raise click.ClickException(f"The prompt has {added!r} in place of {removed!r}.")
        click.echo(f"    we keep a call that the template leaves out: {added!r}")


def run_loop(chat: OpenAiChat | AnthropicChat, prompts: list[list[int]], tokenizer: Any) -> None:
    conversation: list[Json] = []  # as transformers takes it
    for question, tool, result, right_word in _STEPS:
        for messages in chat.history, conversation:
            messages.append({"role": "user", "content": question})
        called = []
        for _ in range(_MOST_TURNS):
            turn = chat.next_turn()
            click.echo(f"  {turn}")
            check_prompt(prompts[-1], conversation, tokenizer)
            conversation.append(_as_message(turn))
            for call_id, name, _ in turn.calls:
                called.append(name)
                chat.add_result(call_id, result)
                conversation.append({"role": "tool", "name": name, "content": result})
            if not turn.calls:
                break
        if tool not in called or right_word not in turn.text:
            raise click.ClickException(f"The model did not answer {question!r} with {tool}.")


def _as_message(turn: Turn) -> Json:
    calls = [
        {"id": call_id, "type": "function", "function": {"name": name, "arguments": arguments}}
        for call_id, name, arguments in turn.calls
    ]
    return {"role": "assistant", "content": turn.text} | ({"tool_calls": calls} if calls else {})


@click.command(help=__doc__)
@click.argument("file", type=click.Path(exists=True, dir_okay=False, path_type=Path))
def main(file: Path) -> None:
    tokenizer = load_tokenizer(file)
    with watched_server(file) as (port, prompts):
        for chat in OpenAiChat(port), AnthropicChat(port):
            click.echo(type(chat).__name__)
            run_loop(chat, prompts, tokenizer)
    click.echo("Both loops ended rightly, on the prompts that transformers renders.")


if __name__ == "__main__":
    main()
