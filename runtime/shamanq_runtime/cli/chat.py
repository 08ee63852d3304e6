"""The chat in the terminal."""

import json
import os
import shutil
import sys
from collections.abc import Callable, Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any, cast

import click

from shamanq_formats import ShamanQError
from shamanq_formats.atomic import written_aside

from ..model import Model
from ..options import Messages, Options
from ..results import Piece, gather
from .console import piped_input, print_json, printable, say
from .wrapping import WordWrapper

_BASE_MODEL_TOKENS = 128
_MOST_PIPED = 16 << 20  # characters, far more than any context holds
_FENCE = '"""'
_SETTINGS = (
    "temperature",
    "top_k",
    "top_p",
    "min_p",
    "repetition_penalty",
    "presence_penalty",
    "frequency_penalty",
    "max_tokens",
    "seed",
)
_NO_THINKING = "This model has no thinking mode to switch."
_HELP = f"""/help              this list
/reset             forget the conversation
/system [TEXT]     set the system prompt, or clear it
/think on|off      switch thinking, if the model's template can
/set [NAME VALUE]  change a sampling option, or list them
/save FILE         write the conversation as JSON
/load FILE         go on with a saved one
/exit              leave, as does Ctrl-D
For several lines, press Alt-Enter or put them between two {_FENCE} lines.
Ctrl-C ends a reply. Begin with // to send a line that begins with /."""


def is_interactive() -> bool:
    return sys.stdin.isatty()


def one_question(prompt: str | None) -> str | None:
    """Join what is piped in and the prompt. Return None if the user will type a conversation."""
    if is_interactive() and prompt is None:
        return None
    piped = "" if is_interactive() else piped_input().read(_MOST_PIPED)
    if len(piped) == _MOST_PIPED:
        raise ShamanQError(f"The input has over {_MOST_PIPED:,} characters. Shorten it.")
    texts = [text for text in (piped.rstrip("\r\n"), prompt or "") if text.strip()]
    if not texts:
        raise ShamanQError("There is nothing to answer: the prompt and the input are empty.")
    return "\n\n".join(texts)


class Chat:
    def __init__(self, model: Model, system: str | None, options: dict[str, Any]) -> None:
        self._model = model
        self._system = system
        self._options = options
        self._turns: list[dict[str, Any]] = []
        if not self._model.has_chat_template:
            say("This is a base model with no chat template: it continues your text.")
            self._options["max_tokens"] = self._options["max_tokens"] or _BASE_MODEL_TOKENS
        if self._options["thinking"] is not None and not self._model._generator.prompter.can_think:
            say(_NO_THINKING)

    def answer_once(self, question: str, *, as_json: bool) -> None:
        messages = [*self._messages(), {"role": "user", "content": question}]
        pieces = self._model.stream(messages, **self._options)
        if as_json:
            print_json({**asdict(gather(pieces)), "backend": self._model.backend})
            return
        screen = _Screen()
        for piece in pieces:
            screen.show(piece)
        screen.end_part()
        if piece.finish_reason == "length":
            say("The answer was cut at the limit.")

    def run(self) -> None:
        say("/help lists the commands.")
        for text in _entries(terminal_lines()):
            if text.strip() in ("/exit", "/quit"):
                return
            try:
                if text.startswith("/") and not text.startswith("//"):
                    name, _, argument = text.strip().partition(" ")
                    self._command(name, argument)
                else:
                    self._reply(text.removeprefix("/"))
            except ShamanQError as error:
                say(f"Error: {error}")

    def _messages(self) -> list[dict[str, Any]]:
        return ([{"role": "system", "content": self._system}] if self._system else []) + self._turns

    def _reply(self, text: str) -> None:
        question = {"role": "user", "content": text}
        pieces: list[Piece] = []
        screen = _Screen()
        messages = self._with_room([*self._messages(), question])
        try:
            for piece in self._model.stream(messages, **self._options):
                pieces.append(piece)
                screen.show(piece)
        except KeyboardInterrupt:
            pass
        screen.end_part()
        if pieces:
            reply = gather(pieces)
            answer = {"role": "assistant", "content": reply.text}
            if reply.reasoning_content:
                answer["reasoning_content"] = reply.reasoning_content
            self._turns += [question, answer]
            ending = {"length": ", cut at the limit", None: ", interrupted"}
            speed = f"{pieces[-1].tokens_per_s:.1f} tokens/s"
            say(f"[{len(pieces)} tokens, {speed}{ending.get(pieces[-1].finish_reason, '')}]")

    def _with_room(self, messages: Messages) -> Messages:
        kept = self._model._generator.newest_turns(messages, cast(Options, self._options))
        if dropped := len(messages) - len(kept):
            say(f"The chat outgrew the context: its {dropped} oldest messages were left out.")
        return kept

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
            case "/think", _ if not self._model._generator.prompter.can_think:
                say(_NO_THINKING)
            case "/think", "on" | "off" as switch:
                self._options["thinking"] = switch == "on"
                say(f"Thinking is {switch}.")
            case "/save", path if path:
                self._save(Path(os.path.expanduser(path)))  # noqa: PTH111 - "~name" may be a file
            case "/load", path if path:
                self._load(Path(os.path.expanduser(path)))  # noqa: PTH111 - "~name" may be a file
            case "/set", "":
                for key in _SETTINGS:
                    value = self._options.get(key)
                    if value is None:
                        value = getattr(self._model._generator.sampling, key, None)
                    say(f"{key} {'none' if value is None else value}")
            case "/set", setting:
                key, _, text = setting.replace("=", " ").partition(" ")
                self._set(key, text)
            case _:
                say(f"Cannot do {name} {argument}".rstrip() + ". /help lists the commands.")

    def _set(self, name: str, text: str) -> None:
        name = name.lower().lstrip("-").replace("-", "_")
        if name not in _SETTINGS:
            raise ShamanQError(f"There is no option {name!r}. There are: {', '.join(_SETTINGS)}.")
        is_whole = name in ("top_k", "max_tokens", "seed")
        try:
            changed: dict[str, Any] = self._options | {name: int(text) if is_whole else float(text)}
        except ValueError:
            kind = "whole number" if is_whole else "number"
            raise ShamanQError(f"{name} needs a {kind}.") from None
        self._model.stream("", **changed)  # it checks the options at once, and runs nothing yet
        self._options = changed
        say(f"{name} is {changed[name]}.")

    def _load(self, path: Path) -> None:
        try:
            saved = json.loads(path.read_bytes())
        except OSError as error:
            raise ShamanQError(f"Cannot read {path}: {error.strerror}.") from None
        except (ValueError, RecursionError):
            saved = None
        messages = saved.get("messages") if isinstance(saved, dict) else saved
        if not isinstance(messages, list) or not all(
            isinstance(message, dict) and isinstance(message.get(key), str)
            for message in messages
            for key in ("role", "content")
        ):
            raise ShamanQError(f"{path} is not a conversation as /save writes it.")
        has_system = messages and messages[0]["role"] == "system"
        self._system = messages.pop(0)["content"] if has_system else None
        self._turns = messages
        say(f"Loaded {len(messages)} messages from {path}.")

    def _save(self, path: Path) -> None:
        if os.path.lexists(path):
            say(f"{path} exists already. Choose another name.")
            return
        with written_aside(path) as aside:
            text = json.dumps({"messages": self._messages()}, indent=2, ensure_ascii=False)
            aside.write_text(text + "\n", "utf-8", "replace")
        say(f"Saved to {path}.")


class _Screen:
    """Prints a reply. Reasoning is dimmed on a terminal, and goes to standard error in a pipe."""

    def __init__(self) -> None:
        self._is_terminal = sys.stdout.isatty()
        self._is_reasoning = False
        self._wrapper = WordWrapper(shutil.get_terminal_size().columns - 1)

    def show(self, piece: Piece) -> None:
        if piece.reasoning_content:
            self._is_reasoning = True
            self._write(piece.reasoning_content)
        if piece.text:
            if self._is_reasoning:
                self.end_part()
            self._write(piece.text)

    def end_part(self) -> None:
        self._write("\n")
        self._is_reasoning = False

    def _write(self, text: str) -> None:
        if not self._is_terminal:
            click.echo(printable(text), nl=False, err=self._is_reasoning)
        elif text := self._wrapper.push(printable(text)):
            click.echo(click.style(text, dim=True) if self._is_reasoning else text, nl=False)


def _entries(next_line: Callable[[str], str]) -> Iterator[str]:
    """Yield what the user enters: a line, or the lines between two fences."""
    while True:
        lines: list[str] = []
        try:
            if (line := next_line("> ")).strip() != _FENCE:
                lines.append(line)
            else:
                while (line := next_line(". ")).strip() != _FENCE:
                    lines.append(line)
        except KeyboardInterrupt:
            continue
        except EOFError:
            if not lines:
                return
        if (text := "\n".join(lines)).strip():
            yield text


def terminal_lines() -> Callable[[str], str]:
    from prompt_toolkit import PromptSession
    from prompt_toolkit.key_binding import KeyBindings

    keys = KeyBindings()
    keys.add("escape", "enter")(lambda event: event.current_buffer.insert_text("\n"))
    session: PromptSession[str] = PromptSession(key_bindings=keys, prompt_continuation=". ")
    return session.prompt
