"""The one request that every API's body becomes, and its check against a model."""

import re
import threading
from collections.abc import Generator, Sequence
from dataclasses import dataclass, field, replace
from typing import cast

from ..chat.prompts import ChatPrompt
from ..generator import Request, TextGenerator
from ..options import Messages, Options
from ..results import Piece
from .bodies import Json
from .errors import ApiError

MOST_CHOICES = 256  # of one request: its prompts times n
MOST_SCORES = 500_000  # log-probabilities in one reply

# Claude Code begins its system prompt with values that change in every request.
_BILLING_LINE = re.compile(r"x-anthropic-billing-header:(?: *\w+=[^\s;]*;?)*\s*")


@dataclass(frozen=True, slots=True, kw_only=True)
class GenerationRequest:
    model: str | None
    prompts: Sequence[Request]
    options: Options
    n: int = 1  # choices of each prompt
    fallbacks: Options = field(default_factory=Options)  # the API's defaults, below the server's
    context: Sequence[int] = ()  # tokens that stand before the prompt
    truncates: bool = False  # the one prompt is a chat, whose oldest turns may be left out

    def __post_init__(self) -> None:
        if self.choices > MOST_CHOICES:
            raise ApiError(400, f"n times the prompts may be {MOST_CHOICES} at most.", param="n")

    @property
    def choices(self) -> int:
        return len(self.prompts) * self.n


def message(role: str, content: str, **more: object) -> Json:
    if role in ("system", "developer"):
        role = "system"
        content = _BILLING_LINE.sub("", content)
    return {"role": role, "content": content} | {key: value for key, value in more.items() if value}


def function_call(call_id: str | None, name: str, arguments: object) -> Json:
    return {"id": call_id, "type": "function", "function": {"name": name, "arguments": arguments}}


def function_tool(name: str, description: str = "", parameters: Json | None = None) -> Json:
    function = {"name": name, "description": description, "parameters": parameters}
    return {"type": "function", "function": function}


def reasoning(effort: str | None) -> Options:
    return Options(thinking=effort != "none" if effort else None, reasoning_effort=effort)


def with_defaults(request: GenerationRequest, defaults: Options) -> Options:
    layers = request.fallbacks, defaults, request.options
    return cast(Options, {k: v for layer in layers for k, v in layer.items() if v is not None})


class Prepared:
    """A request that its model can serve. Making one raises every error before any choice runs."""

    def __init__(
        self, request: GenerationRequest, defaults: Options, generator: TextGenerator
    ) -> None:
        self._n = request.n
        self._generator = generator
        self._options = with_defaults(request, defaults)
        self.vocabulary = generator.vocabulary
        asked = request.prompts
        self.dropped_messages = 0
        if request.truncates:
            messages = cast(Messages, asked[0])
            newest = generator.newest_turns(messages, self._options)
            self.dropped_messages = len(messages) - len(newest)
            asked = [newest]
        prompts = (generator.prompt(one, self._options) for one in asked)
        context = self.vocabulary.ids_of(request.context)
        self.prompts = [replace(prompt, ids=context + prompt.ids) for prompt in prompts]
        rooms = [generator.room_after(prompt) for prompt in self.prompts]
        if self._options.get("logprobs") is not None:
            self._bound_scores(self.prompts, max(rooms))
            self.vocabulary.bytes_of(0)  # builds its table now, off the event loop
        self.stream(0, threading.Event()).close()

    def stream(self, index: int, cancelled: threading.Event) -> Generator[Piece, None, None]:
        options = self._options.copy()
        if (seed := options.get("seed")) is not None:
            options["seed"] = seed + index % self._n
        return self._generator.stream(self.prompts[index // self._n], options, cancelled)

    def keep_caches(self) -> None:
        """Call it when a choice has ended, so that its cache is safe before any next request."""
        self._generator.scheduler.retire_finished()

    def _bound_scores(self, prompts: list[ChatPrompt], room: int) -> None:
        options = self._options
        tokens = MOST_SCORES // ((options.get("logprobs") or 0) + 1) // self._n
        if options.get("prompt_logprobs"):
            tokens -= sum(len(prompt.ids) for prompt in prompts)
        most = tokens // len(prompts)
        if min(options.get("max_tokens") or 1, room) > most:
            text = f"A reply holds at most {MOST_SCORES:,} log-probabilities."
            raise ApiError(400, f"{text} Lower n, logprobs or max_tokens.", param="logprobs")
        options["max_tokens"] = options.get("max_tokens") or most
