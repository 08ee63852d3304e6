"""A loaded model: one stream of records, behind `generate` and `chat` alike."""

import logging
import threading
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Literal, TypedDict, Unpack

from shamanq_formats.reader import PackedFile

from .engines.protocol import Engine
from .generation import sequence
from .generation.sampling import RequestError, Sampler, Sampling
from .generation.scheduler import Scheduler
from .generation.text_stream import TextStream
from .vocabulary import Vocabulary

if TYPE_CHECKING:
    from .chat_template import ChatTemplate

Messages = Sequence[Mapping[str, str]]
FinishReason = Literal["stop", "length"]


class Options(TypedDict, total=False):
    """None, like an option left out, takes the model's default."""

    max_tokens: int | None  # by default, until the model stops or the context is full
    temperature: float | None
    top_k: int | None
    top_p: float | None
    min_p: float | None
    repetition_penalty: float | None
    seed: int | None
    stop: str | Sequence[str] | None
    thinking: bool | None  # for chat templates that have the switch


@dataclass(frozen=True, slots=True, kw_only=True)
class Piece:
    """One new token, and the text that it made certain, which may be none."""

    text: str
    token_id: int
    finish_reason: FinishReason | None  # set on the last piece
    prompt_tokens: int
    tokens_per_s: float  # since the first token; 0 until the second


@dataclass(frozen=True, slots=True, kw_only=True)
class Completion:
    text: str
    token_ids: list[int]  # the new ones, with the end token if one came
    finish_reason: FinishReason
    prompt_tokens: int
    tokens_per_s: float


def gather(stream: Iterable[Piece]) -> Completion:
    pieces = list(stream)
    return Completion(
        text="".join(piece.text for piece in pieces),
        token_ids=[piece.token_id for piece in pieces],
        finish_reason=pieces[-1].finish_reason or "length",
        prompt_tokens=pieces[-1].prompt_tokens,
        tokens_per_s=pieces[-1].tokens_per_s,
    )


class Model:
    """Made by `load`. Calls may come from several threads, and are decoded together."""

    def __init__(self, file: PackedFile, engine: Engine) -> None:
        self._engine = engine
        self._vocabulary = Vocabulary(file)
        self._template_source = file.assets.get("chat_template.jinja")
        self._sampling = Sampling.of_model(file.manifest.generation_config)
        self._scheduler = Scheduler(engine)

    @property
    def backend(self) -> str:
        return self._engine.backend

    @property
    def context(self) -> int:
        return self._engine.context

    @property
    def has_chat_template(self) -> bool:
        return self._template_source is not None

    def generate(self, prompt: str, **options: Unpack[Options]) -> Completion:
        """Continue the raw prompt."""
        return gather(self.stream(prompt, **options))

    def chat(self, messages: Messages, **options: Unpack[Options]) -> Completion:
        """Answer a list of {"role": ..., "content": ...}."""
        return gather(self.stream(messages, **options))

    def stream(self, prompt: str | Messages, **options: Unpack[Options]) -> Iterator[Piece]:
        """As `generate` for a string and `chat` for messages. A bad request fails at once."""
        return self._stream(prompt, options, threading.Event())

    def _stream(
        self, prompt: str | Messages, options: Options, cancelled: threading.Event
    ) -> Iterator[Piece]:
        """Setting `cancelled`, from any thread, ends the work within one step."""
        if unknown := options.keys() - Options.__optional_keys__:
            raise TypeError(f"unknown option {min(unknown)!r}")
        wanted, stop = options.get("max_tokens"), options.get("stop") or ()
        if wanted is not None and wanted < 1:
            raise RequestError("max_tokens must be at least 1.")
        if isinstance(prompt, str):
            ids = self._vocabulary.encode(prompt)
        else:
            ids = self._fit_chat(prompt, options.get("thinking"), wanted)
        ids = ids or [self._vocabulary.start_id]
        if len(ids) > self.context:
            raise RequestError(
                f"The prompt has {len(ids):,} tokens, and the context holds {self.context:,}. "
                "Shorten the prompt, or raise --context if the model allows it."
            )
        settings, rows = self._sampling.updated(options), self._vocabulary.token_rows
        sampler = Sampler(settings, options.get("seed"), ids, rows)
        continues = isinstance(prompt, str) or not self.has_chat_template
        stops = [text for text in ([stop] if isinstance(stop, str) else stop) if text]
        text = TextStream(self._vocabulary.decode, ids if continues else [], stops)
        room = self.context - len(ids) + 1  # the last token is never fed back
        started = sequence.Sequence(
            ids=ids,
            sampler=sampler,
            tokens_left=min(wanted or room, room),
            end_ids=self._vocabulary.end_ids,
            cancelled=cancelled,
        )
        return self._pieces(started, text)

    def _pieces(self, running: sequence.Sequence, text: TextStream) -> Iterator[Piece]:
        prompt_tokens, most, started = len(running.ids), running.tokens_left, 0.0
        with closing(self._scheduler.tokens(running)) as tokens:
            for count, token in enumerate(tokens, 1):
                now = time.perf_counter()
                started = started or now
                ended = token in running.end_ids
                new_text = text.push(None if ended else token, last=ended or count == most)
                stopped = ended or text.stopped
                if stopped:
                    running.cancelled.set()
                yield Piece(
                    text=new_text,
                    token_id=token,
                    finish_reason="stop" if stopped else "length" if count == most else None,
                    prompt_tokens=prompt_tokens,
                    tokens_per_s=(count - 1) / (now - started) if now > started else 0.0,
                )

    @cached_property
    def _template(self) -> "ChatTemplate":
        from .chat_template import ChatTemplate

        return ChatTemplate(self._template_source or "", self._vocabulary.special)

    def _encode_chat(self, messages: Messages, thinking: bool | None) -> list[int]:
        if not self.has_chat_template:
            return self._vocabulary.encode(_as_plain_text(messages))
        # The template writes its own start token.
        return self._vocabulary.encode(self._template.render(messages, thinking), add_special=False)

    def _fit_chat(self, messages: Messages, thinking: bool | None, reply: int | None) -> list[int]:
        """Drop the oldest turns, but never the system's, until a reply has room."""
        if not messages or not all(
            isinstance(message, Mapping) and isinstance(message.get(key), str)
            for message in messages
            for key in ("role", "content")
        ):
            raise RequestError("Give at least one message, each with a role and a content as text.")
        room = self.context - min(reply or self.context, self.context // 4)
        system = list(messages[:1]) if messages[0]["role"] == "system" else []
        turns = [i for i, message in enumerate(messages) if message["role"] == "user"]
        ids, first = self._encode_chat(messages, thinking), len(system)
        later = turns[1:]
        while len(ids) > room and later:
            # Far too long a chat loses several turns a round, so that it is rendered few times.
            skipped = len(later) // 4 if len(ids) > 4 * room else 0
            first, *later = later[skipped:]
            ids = self._encode_chat([*system, *messages[first:]], thinking)
        if dropped := first - len(system):
            logging.getLogger("shamanq").warning(
                "The chat outgrew the context: its %d oldest messages were dropped.", dropped
            )
        return ids


def _as_plain_text(messages: Messages) -> str:
    """For a base model: each turn starts a line, and the replies run on from it."""
    parts = [("" if m["role"] == "assistant" else "\n") + m["content"] for m in messages]
    return "".join(parts).removeprefix("\n")
