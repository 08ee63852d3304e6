"""A loaded model: one stream of records, behind `generate` and `chat` alike."""

import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import closing
from numbers import Integral
from typing import Unpack, cast

from shamanq_formats.reader import PackedFile

from .chat.grammar import grammar_of
from .chat.prompts import ChatPrompt, Prompter
from .chat.reader import REASONING, ReplyReader
from .chat.tool_forms import MARKERS
from .engines.protocol import Engine
from .generation import sequence
from .generation.sampling import Sampler, Sampling
from .generation.scheduler import Scheduler
from .generation.text_stream import Stops, TextStream
from .options import ContextError, Messages, Options, RequestError, check
from .results import Completion, FinishReason, Piece, gather
from .vocabulary import Vocabulary

Prompt = str | Sequence[int]

_MEANINGFUL = (*MARKERS, *REASONING, *REASONING.values())


class Model:
    """Made by `load`. Calls may come from several threads, and are decoded together."""

    def __init__(self, file: PackedFile, engine: Engine) -> None:
        self._engine = engine
        self._vocabulary = Vocabulary(file)
        self._has_chat_template = "chat_template.jinja" in file.assets
        self._prompter = Prompter(file.assets, self._vocabulary)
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
        return self._has_chat_template

    def generate(self, prompt: Prompt, **options: Unpack[Options]) -> Completion:
        """Continue the raw prompt, given as text or as token ids."""
        return gather(self.stream(prompt, **options))

    def chat(self, messages: Messages | str, **options: Unpack[Options]) -> Completion:
        """Answer a list of {"role": ..., "content": ...}, or one text from the user."""
        if isinstance(messages, str):
            messages = [{"role": "user", "content": messages}]
        return gather(self.stream(messages, **options))

    def stream(self, prompt: Prompt | Messages, **options: Unpack[Options]) -> Iterator[Piece]:
        """As `generate` for a prompt and `chat` for messages. A bad request fails at once."""
        return self._stream(prompt, options, threading.Event())

    def _stream(
        self, prompt: Prompt | Messages, options: Options, cancelled: threading.Event
    ) -> Iterator[Piece]:
        """Setting `cancelled`, from any thread, ends the work within one step."""
        check(options)
        is_chat = not (isinstance(prompt, str) or (len(prompt) and isinstance(prompt[0], Integral)))
        if is_chat:
            begun = self._prompter.prompt(cast(Messages, prompt), options)
        elif options.get("tools"):
            raise RequestError("tools need messages, not a raw prompt.")
        else:
            begun = ChatPrompt(self._vocabulary.ids_of(cast(Prompt, prompt)), None, None)
        running = self._sequence(begun, options, cancelled)
        # A grammar says itself where the text ends, and a stop inside it would break the JSON.
        stop = () if running.constraint else options.get("stop") or ()
        stops = [text for text in ([stop] if isinstance(stop, str) else stop) if text]
        is_reply = is_chat and self.has_chat_template and not options.get("continue_final_message")
        decode = self._vocabulary.decoder(
            [*_MEANINGFUL, *stops], verbatim=bool(running.constraint or begun.use)
        )
        text = TextStream(decode, [] if is_reply else running.ids)
        reader = ReplyReader(begun.reasoning_closer, begun.use, may_reason=is_reply)
        return self._pieces(
            running,
            text,
            reader,
            Stops(stops),
            one_call=options.get("parallel_tool_calls") is False,
        )

    def _sequence(
        self, begun: ChatPrompt, options: Options, cancelled: threading.Event
    ) -> sequence.Sequence:
        vocabulary = self._vocabulary
        ids = begun.ids or [vocabulary.start_id]
        if len(ids) > self.context:
            raise ContextError(
                f"The prompt has {len(ids):,} tokens, and the context holds {self.context:,}. "
                "Shorten the prompt, or raise --context if the model allows it."
            )
        settings, seed = self._sampling.updated(options), options.get("seed")
        room = self.context - len(ids) + 1  # the last token is never fed back
        running = sequence.Sequence(
            ids=ids,
            sampler=Sampler(settings, seed, ids, vocabulary.token_rows, options.get("logit_bias")),
            tokens_left=min(options.get("max_tokens") or room, room),
            end_ids=vocabulary.end_ids,
            cancelled=cancelled,
            logprobs=options.get("logprobs"),
        )
        if options.get("prompt_logprobs"):
            running.unscored, running.is_exact = len(ids) - 1, True
        closer, schema = begun.reasoning_closer, options.get("json_schema")
        if grammar := grammar_of(schema, begun.use, vocabulary.id_of, after_reasoning=bool(closer)):
            from .generation.constraint import Constraint

            running.constraint = Constraint(vocabulary.for_grammars, grammar, closer)
            running.end_ids = frozenset(vocabulary.for_grammars.eos_tokens)
        return running

    def _pieces(
        self,
        running: sequence.Sequence,
        text: TextStream,
        reader: ReplyReader,
        stops: Stops,
        *,
        one_call: bool,
    ) -> Iterator[Piece]:
        prompt_tokens, most, started, calls = len(running.ids), running.tokens_left, 0.0, 0
        with closing(self._scheduler.tokens(running)) as tokens:
            for count, token in enumerate(tokens, 1):
                now = time.perf_counter()
                started = started or now
                ended = token.id in running.end_ids
                last = ended or count == most
                parts = reader.push(text.push(None if ended else token.id, last=last), last=last)
                answer = stops.push(parts.text, last=last or bool(parts.calls))
                calls += len(parts.calls)
                reason: FinishReason | None = "length" if count == most else None
                if ended or stops.stopped or (calls and one_call):
                    running.cancelled.set()
                    reason = "tool_calls" if calls else "stop"
                if reason and running.constraint and running.constraint.was_cut_short:
                    reason = "length"
                yield Piece(
                    text=answer,
                    token_id=token.id,
                    finish_reason=reason,
                    prompt_tokens=prompt_tokens,
                    tokens_per_s=(count - 1) / (now - started) if now > started else 0.0,
                    reasoning_content=parts.reasoning,
                    tool_calls=tuple(parts.calls[: 1 if one_call else None]),
                    logprob=token.logprob,
                    prompt_logprobs=tuple(running.prompt_logprobs) if count == 1 else (),
                )
