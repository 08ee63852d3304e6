"""From messages to the tokens of a prompt."""

from bisect import bisect_left
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

from ..options import ContextError, Json, Messages, Options, RequestError
from ..vocabulary import Vocabulary
from .control_tokens import ControlTokens
from .messages import checked
from .plain_tools import as_plain_turns
from .reply_format import Reasoning, ReplyFormat
from .tools import ToolUse, tool_use

if TYPE_CHECKING:
    from .chat_format import ChatFormat

_GOES_ON_HERE = "\U000f0000goes-on-here"
_TEMPLATE_FOR_TOOLS = "additional_chat_templates/tool_use.jinja"


@dataclass(frozen=True, slots=True)
class ChatPrompt:
    ids: list[int]
    reply_format: ReplyFormat = field(default_factory=ReplyFormat)
    use: ToolUse | None = None
    open_reasoning: Reasoning | None = None  # if the reply begins inside its reasoning
    opens_reply: bool = False  # the new text starts a message, and does not continue one
    end_ids: frozenset[int] = frozenset()  # beyond the model's own


@dataclass(frozen=True, slots=True)
class _Rendered:
    text: str  # in which the messages' markers are broken up
    reply_format: ReplyFormat
    use: ToolUse | None
    controls: ControlTokens


class Prompter:
    """A template is probed when it is first used."""

    def __init__(self, assets: Mapping[str, str], vocabulary: Vocabulary) -> None:
        self._source = assets.get("chat_template.jinja")
        self._source_for_tools = assets.get(_TEMPLATE_FOR_TOOLS) or self._source
        self._vocabulary = vocabulary
        self._formats: dict[str, ChatFormat] = {}
        self.has_template = self._source is not None

    @property
    def can_think(self) -> bool:
        """Whether the template has a switch for reasoning."""
        return self._source is not None and self._format_of(self._source).thinking.has_switch

    def prompt(self, messages: Messages, options: Options) -> ChatPrompt:
        rendered = self._render(messages, options)
        # A template writes its own start token.
        ids = rendered.controls.encode(rendered.text, add_special=not self.has_template)
        goes_on = bool(options.get("continue_final_message"))
        open_reasoning = rendered.reply_format.open_reasoning(rendered.text)
        opens_reply = self.has_template and not goes_on
        return ChatPrompt(ids, rendered.reply_format, rendered.use, open_reasoning, opens_reply)

    def text(self, messages: Messages, options: Options) -> str:
        """Return the prompt as text, in which a message's markers look like the template's."""
        rendered = self._render(messages, options)
        return rendered.controls.mended(rendered.text)

    def plain_ids(self, text: str, *, add_special: bool) -> list[int]:
        """Tokenize a text in which no marker is a control token."""
        return self._controls.encode(self._controls.broken(text), add_special=add_special)

    def newest_turns(self, messages: Messages, options: Options, room: int) -> Messages:
        """Drop the oldest turns until the prompt fits. System messages and the last turn stay."""
        user_turns = [index for index, turn in enumerate(messages) if turn["role"] == "user"]
        starts = [0, *user_turns[1:]]

        def from_turn(start: int) -> Messages:
            system = [turn for turn in messages[:start] if turn["role"] == "system"]
            return [*system, *messages[start:]]

        def fits(start: int) -> bool:
            try:
                return len(self.prompt(from_turn(start), options).ids) <= room
            except ContextError:
                return False

        first = 0 if fits(0) else bisect_left(starts, True, hi=len(starts) - 1, key=fits)
        return from_turn(starts[first])

    def _format_of(self, source: str) -> "ChatFormat":
        from .chat_format import ChatFormat

        vocabulary = self._vocabulary
        if source not in self._formats:
            self._formats[source] = ChatFormat(
                source,
                special_tokens=vocabulary.special,
                end_tokens=vocabulary.end_texts,
                added_tokens=[token.content for token in vocabulary.added_tokens.values()],
                response_template=vocabulary.response_template,
            )
        return self._formats[source]

    @cached_property
    def _controls(self) -> ControlTokens:
        sources = [source for source in {self._source, self._source_for_tools} if source]
        markers = [text for source in sources for text in self._format_of(source).reply.texts]
        return ControlTokens(self._vocabulary, "".join(sources), markers)

    def _render(self, messages: Messages, options: Options) -> _Rendered:
        controls = self._controls
        messages = checked(messages)
        use = tool_use(options)
        tools = controls.broken(use.offered) if use else None
        source = self._source_for_tools if use else self._source
        if source is None:
            text = _as_plain_text(as_plain_turns(controls.broken(messages), tools))
            return _Rendered(text, ReplyFormat(), use, controls)

        chat_format = self._format_of(source)
        reply_format = chat_format.reply
        is_constrained = options.get("json_schema") is not None or bool(use and use.is_forced)
        goes_on = bool(options.get("continue_final_message"))
        if is_constrained and goes_on:
            raise RequestError("continue_final_message cannot go with a schema or a forced call.")
        thinking, variables = _variables(chat_format, options, is_constrained=is_constrained)
        messages = self._as_text(messages, reply_format)
        if goes_on:
            *earlier, final = messages
            messages = [*earlier, {**final, "content": final["content"] + _GOES_ON_HERE}]
        variables = controls.broken(variables)
        text = chat_format.render(messages, variables, tools, opens_reply=not goes_on)
        if goes_on:
            text = _up_to_the_continuation(text)
        must_reason = is_constrained and thinking and reply_format.has_own_reasoning
        if must_reason and not reply_format.open_reasoning(text):
            # The constraint begins where the reasoning ends, so there must be some.
            text += reply_format.opening_of_reasoning
        return _Rendered(text, reply_format, use, controls)

    def _as_text(self, messages: Messages, reply_format: ReplyFormat) -> Messages:
        """Break up the markers in messages, so that they stay text.

        The model's own replies keep their reasoning markers, since templates look for those.
        """
        kept = reply_format.tags_within_content
        replies = [m["content"] if m["role"] == "assistant" else None for m in messages]
        broken_messages = self._controls.broken(messages)
        broken_replies = self._controls.broken(replies, but=kept)
        return [
            message if reply is None else {**message, "content": reply}
            for message, reply in zip(broken_messages, broken_replies, strict=True)
        ]


def _variables(
    chat_format: "ChatFormat", options: Options, *, is_constrained: bool
) -> tuple[bool | None, Json]:
    """Return whether the model is to think, and the template's variables."""
    variables = options.get("chat_template_kwargs") or {}
    switch = chat_format.thinking
    thinking = options.get("thinking")
    if thinking is None:
        thinking = switch.asked_by(variables)
    if thinking is None and is_constrained and switch.has_switch:
        thinking = False
    effort = options.get("reasoning_effort") or variables.get("reasoning_effort")
    return thinking, {**variables, **switch.variables(thinking, effort)}


def _up_to_the_continuation(text: str) -> str:
    if _GOES_ON_HERE not in text:
        raise RequestError("The chat template leaves out the message that is to be continued.")
    return text[: text.rindex(_GOES_ON_HERE)]


def _as_plain_text(messages: Messages) -> str:
    """Render a chat for a base model: a user's turn starts a line, and the reply continues it."""
    parts = [("" if m["role"] == "assistant" else "\n") + m["content"] for m in messages]
    return "".join(parts).removeprefix("\n")
