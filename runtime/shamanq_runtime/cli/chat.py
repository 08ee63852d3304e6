"""The chat in the terminal."""

import json
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import click

from shamanq_formats import ShamanQError
from shamanq_formats.atomic import written_aside

from ..model import Model, Piece
from .console import piped_input, printable, say

_BASE_MODEL_TOKENS = 128
_FENCE = '"""'
_HELP = f"""/help            this list
/reset           forget the conversation
/system [TEXT]   set the system prompt, or clear it
/think on|off    switch thinking, if the model's template can
/save FILE       write the conversation as JSON
/exit            leave, as does Ctrl-D
For several lines, press Alt-Enter or put them between two {_FENCE} lines.
Ctrl-C ends a reply. Begin with // to send a line that begins with /."""


class Chat:
    def __init__(self, model: Model, system: str | None, options: dict[str, Any]) -> None:
        self._model, self._system, self._options = model, system, options
        self._turns: list[dict[str, str]] = []

    def run(self) -> None:
        if not self._model.has_chat_template:
            say("This is a base model with no chat template: it continues your text.")
            self._options["max_tokens"] = self._options["max_tokens"] or _BASE_MODEL_TOKENS
        interactive = sys.stdin.isatty()
        if interactive:
            say("/help lists the commands.")
        for text in _entries(_terminal_lines() if interactive else _piped_lines()):
            if text.strip() in ("/exit", "/quit"):
                return
            try:
                if text.startswith("/") and not text.startswith("//"):
                    self._command(*text.strip().partition(" ")[::2])
                else:
                    self._reply(text.removeprefix("/"))
            except ShamanQError as error:
                if not interactive:
                    raise
                say(f"Error: {error}")

    def _messages(self) -> list[dict[str, str]]:
        return ([{"role": "system", "content": self._system}] if self._system else []) + self._turns

    def _reply(self, text: str) -> None:
        question = {"role": "user", "content": text}
        pieces: list[Piece] = []
        try:
            for piece in self._model.stream([*self._messages(), question], **self._options):
                pieces.append(piece)
                click.echo(printable(piece.text), nl=False)
        except KeyboardInterrupt:
            pass
        click.echo()
        if pieces:
            answer = "".join(piece.text for piece in pieces)
            self._turns += [question, {"role": "assistant", "content": answer}]
            ending = {"stop": "", "length": ", cut at the limit", None: ", interrupted"}
            speed = f"{pieces[-1].tokens_per_s:.1f} tokens/s"
            say(f"[{len(pieces)} tokens, {speed}{ending[pieces[-1].finish_reason]}]")

    def _command(self, name: str, argument: str) -> None:
        match name.lower(), argument.strip():
            case "/help", _:
                say(_HELP)
            case "/reset", _:
                self._turns.clear()
                say("The conversation is forgotten.")
            case "/system", text:
                self._system = text
                say("The system prompt is set." if text else "The system prompt is cleared.")
            case "/think", "on" | "off" as switch:
                self._options["thinking"] = switch == "on"
                say(f"Thinking is {switch}.")
            case "/save", path if path:
                self._save(Path(path).expanduser())
            case _:
                say(f"Cannot do {name} {argument}".rstrip() + ". /help lists the commands.")

    def _save(self, path: Path) -> None:
        if path.exists():
            say(f"{path} exists already. Choose another name.")
            return
        with written_aside(path) as aside:
            text = json.dumps({"messages": self._messages()}, indent=2, ensure_ascii=False)
            aside.write_text(text + "\n", "utf-8", "replace")
        say(f"Saved to {path}.")


def _entries(next_line: Callable[[str], str]) -> Iterator[str]:
    while True:
        lines: list[str] = []
        try:
            if (line := next_line("> ")).strip() != _FENCE:
                lines.append(line)
            else:
                while (line := next_line(". ")).strip() != _FENCE:
                    lines.append(line)
        except KeyboardInterrupt:
            if not sys.stdin.isatty():
                raise
            continue
        except EOFError:
            if not lines:
                return
        if (text := "\n".join(lines)).strip():
            yield text


def _piped_lines() -> Callable[[str], str]:
    stream = piped_input()

    def next_line(_prompt: str) -> str:
        if not (line := stream.readline()):
            raise EOFError
        return line.rstrip("\r\n")

    return next_line


def _terminal_lines() -> Callable[[str], str]:
    from prompt_toolkit import PromptSession
    from prompt_toolkit.key_binding import KeyBindings

    keys = KeyBindings()
    keys.add("escape", "enter")(lambda event: event.current_buffer.insert_text("\n"))
    session: PromptSession[str] = PromptSession(key_bindings=keys, prompt_continuation=". ")
    return session.prompt
