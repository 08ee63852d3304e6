"""Turn a prompt into a stream of pieces. Python's `Model` and the server are both built on this."""

import threading
import time
from collections.abc import Generator, Sequence
from contextlib import closing
from functools import partial
from numbers import Integral
from typing import TYPE_CHECKING, cast

from shamanq_formats.reader import PackedFile

from .chat.grammar import grammar_of
from .chat.prompts import ChatPrompt, Prompter
from .chat.reader import ReplyReader
from .embedder import Embedder
from .engines.protocol import Engine
from .generation import sequence
from .generation.prompt_lookup import PromptLookup
from .generation.reasoning_budget import ReasoningBudget
from .generation.sampling import Sampler, Sampling
from .generation.scheduler import Scheduler
from .generation.task import Token
from .generation.text_stream import Stops, TextStream
from .infill import Infill, infill_prompt
from .options import ContextError, Messages, Options, RequestError, check
from .pooling import pooling_of
from .results import FinishReason, Piece
from .vocabulary import Vocabulary

if TYPE_CHECKING:
    from .generation.stored_prefixes import StoredPrefixes

Prompt = str | Sequence[int]
Request = Prompt | Messages | Infill


class TextGenerator:
    def __init__(
        self, file: PackedFile, engine: Engine, stored: "StoredPrefixes | None" = None
    ) -> None:
        self.backend = engine.backend
        self.context = engine.context
        self.vocabulary = Vocabulary(file, engine.context)
        self.prompter = Prompter(file.assets, self.vocabulary)
        self.sampling = Sampling.of_model(file.manifest.generation_config)
        self.scheduler = Scheduler(engine, stored)
        pooling = pooling_of(file.assets)
        self.embedder = Embedder(pooling, self.vocabulary, self.scheduler, engine.context)

    def prompt(self, request: Request, options: Options) -> ChatPrompt:
        """Tokenize a text, check a list of token ids, or render and tokenize messages."""
        check(options)
        if isinstance(request, Infill):
            plain_ids = partial(self.prompter.plain_ids, add_special=False)
            return infill_prompt(request, self.vocabulary, plain_ids)
        is_raw = isinstance(request, str) or (len(request) and isinstance(request[0], Integral))
        if not is_raw:
            return self.prompter.prompt(cast(Messages, request), options)
        if options.get("tools"):
            raise RequestError("tools need messages, not a raw prompt.")
        ids = self.vocabulary.ids_of(cast(Prompt, request))
        return ChatPrompt(ids or [self.vocabulary.start_id])

    def newest_turns(self, messages: Messages, options: Options) -> Messages:
        """Leave out a chat's oldest turns, until its prompt leaves room for a reply."""
        room_for_a_reply = min(options.get("max_tokens") or self.context, self.context // 4)
        return self.prompter.newest_turns(messages, options, self.context - room_for_a_reply)

    def room_after(self, prompt: ChatPrompt) -> int:
        """Return how many tokens a reply can have. Its last token needs no place in the context."""
        if len(prompt.ids) > self.context:
            raise ContextError(
                f"The prompt has {len(prompt.ids):,} tokens, and the context holds "
                f"{self.context:,}. Shorten the prompt, or raise --context if the model allows it."
            )
        return self.context - max(len(prompt.ids), 1) + 1

    def stream(
        self, prompt: ChatPrompt, options: Options, cancelled: threading.Event
    ) -> Generator[Piece, None, None]:
        """Setting `cancelled`, from any thread, ends the work within one step."""
        running = self._sequence(prompt, options, cancelled)
        # A grammar decides where the text ends, and a stop string inside it would break the JSON.
        stop = () if running.constraint else options.get("stop") or ()
        stops = [text for text in ([stop] if isinstance(stop, str) else stop) if text]
        decode = self.vocabulary.decoder(
            [*prompt.reply_format.texts, *stops], verbatim=bool(running.constraint or prompt.use)
        )
        reader = ReplyReader(
            prompt.reply_format,
            prompt.use.schemas if prompt.use else None,
            open_reasoning=prompt.open_reasoning,
            opens_reply=prompt.opens_reply,
            is_json=running.constraint is not None,
        )
        return _pieces(
            running,
            self.scheduler.tokens(running),
            TextStream(decode, [] if prompt.opens_reply else running.ids),
            reader,
            Stops(stops),
            one_call=options.get("parallel_tool_calls") is False,
        )

    def _sequence(
        self, prompt: ChatPrompt, options: Options, cancelled: threading.Event
    ) -> sequence.Sequence:
        vocabulary = self.vocabulary
        room = self.room_after(prompt)
        ids = list(prompt.ids) or [vocabulary.start_id]
        sampler = Sampler(
            settings=self.sampling.updated(options),
            seed=options.get("seed"),
            history=ids,
            rows=vocabulary.token_rows,
            bias=options.get("logit_bias"),
            window=options.get("repetition_window"),
        )
        running = sequence.Sequence(
            ids=ids,
            sampler=sampler,
            tokens_left=min(options.get("max_tokens") or room, room),
            end_ids=vocabulary.end_ids | prompt.end_ids,
            cancelled=cancelled,
            lookup=None if options.get("prompt_lookup") is False else PromptLookup(),
            logprobs=options.get("logprobs"),
        )
        if options.get("prompt_logprobs"):
            running.unscored = len(ids) - 1
            running.is_exact = True
        closer = prompt.open_reasoning.closer if prompt.open_reasoning else None
        grammar = grammar_of(
            options.get("json_schema"),
            prompt.use,
            prompt.reply_format,
            vocabulary.split_at_added_tokens,
            after_reasoning=bool(closer),
        )
        budget = options.get("reasoning_budget")
        may_reason = closer or (prompt.opens_reply and not grammar)
        if budget is not None and may_reason:
            running.reasoning_budget = ReasoningBudget(
                budget,
                closers={part.opener: part.closer for part in prompt.reply_format.reasonings},
                open_closer=closer,
                bytes_of=vocabulary.bytes_of,
                ids_of=partial(vocabulary.encode, add_special=False),
            )
        if grammar:
            from .generation.constraint import Constraint

            running.constraint = Constraint(vocabulary, grammar, closer)
            running.end_ids = frozenset(vocabulary.for_grammars.eos_tokens)
        return running


def _pieces(
    running: sequence.Sequence,
    tokens: Generator[Token, None, None],
    text: TextStream,
    reader: ReplyReader,
    stops: Stops,
    *,
    one_call: bool,
) -> Generator[Piece, None, None]:
    """Yield a piece for each token, split into reasoning, text and tool calls."""
    prompt_tokens = len(running.ids)
    max_tokens = running.tokens_left
    started = 0.0
    calls = 0
    with closing(tokens):
        for count, token in enumerate(tokens, 1):
            now = time.perf_counter()
            started = started or now
            ended = token.id in running.end_ids
            last = ended or count == max_tokens
            parts = reader.push(text.push(None if ended else token.id, last=last), last=last)
            answer = stops.push(parts.text, last=last or bool(parts.deltas))
            if one_call and parts.calls:
                del parts.calls[1:]
                parts.deltas = [delta for delta in parts.deltas if delta.id == parts.calls[0].id]
            calls += len(parts.calls)
            reason: FinishReason | None = "length" if count == max_tokens else None
            if ended or stops.found or (calls and one_call):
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
                tool_calls=tuple(parts.calls),
                tool_call_deltas=tuple(parts.deltas),
                cached_tokens=min(running.cached_tokens, prompt_tokens),
                stop_text=stops.found,
                logprob=token.logprob,
                prompt_logprobs=tuple(running.prompt_logprobs) if count == 1 else (),
            )
