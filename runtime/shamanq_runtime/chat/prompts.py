"""From messages to the tokens of a prompt."""

from bisect import bisect_left
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from ..options import Json, Messages, Options, RequestError
from ..vocabulary import Vocabulary
from .control_tokens import ControlTokens
from .dialect import Dialect
from .reader import REASONING, open_reasoning
from .tool_forms import MARKERS, form_of
from .tools import ToolUse, as_plain_turns, tool_use, with_parsed_calls

if TYPE_CHECKING:
    from .template import ChatTemplate

_GOES_ON_HERE = "\U000f0000goes-on-here"
_TEMPLATE_FOR_TOOLS = "additional_chat_templates/tool_use.jinja"
_REASONING_MARKERS = (*REASONING, *REASONING.values(), "<|channel>")


@dataclass(frozen=True, slots=True)
class ChatPrompt:
    ids: list[int]
    use: ToolUse | None = None
    reasoning_closer: str | None = None  # if the reply begins inside its reasoning
    opens_reply: bool = False  # the new text starts a message, and does not continue one


class Prompter:
    def __init__(self, assets: Mapping[str, str], vocabulary: Vocabulary) -> None:
        self._source = assets.get("chat_template.jinja")
        self._vocabulary = vocabulary
        self._for_tools = assets.get(_TEMPLATE_FOR_TOOLS) or self._source or ""
        self._form = form_of(self._for_tools)
        self.can_think = "enable_thinking" in (self._source or "")
        self.has_template = self._source is not None
        self._templates: dict[str, tuple[ChatTemplate, Dialect]] = {}
        named = (*MARKERS, *_REASONING_MARKERS)
        self._controls = ControlTokens(vocabulary, (self._source or "") + self._for_tools, named)

    def prompt(self, messages: Messages, options: Options) -> ChatPrompt:
        text, use = self._prompt_text(messages, options)
        # A template writes its own start token.
        ids = self._controls.encode(text, add_special=not self.has_template)
        opens_reply = self.has_template and not options.get("continue_final_message")
        return ChatPrompt(ids, use, open_reasoning(text), opens_reply)

    def text(self, messages: Messages, options: Options) -> str:
        """Return the prompt as text, in which a message's markers look like the template's."""
        return self._controls.mended(self._prompt_text(messages, options)[0])

    def plain_ids(self, text: str, *, add_special: bool) -> list[int]:
        """Tokenize a text in which no marker is a control token."""
        return self._controls.encode(self._controls.broken(text), add_special=add_special)

    def _prompt_text(self, messages: Messages, options: Options) -> tuple[str, ToolUse | None]:
        messages = _checked(messages)
        use = tool_use(options, self._form)
        if not self._form:
            messages = as_plain_turns(messages, use)
        is_constrained = options.get("json_schema") is not None or bool(use and use.is_forced)
        switches = dict(options.get("chat_template_kwargs") or {})
        if (thinking := options.get("thinking")) is None:
            thinking = switches.get("enable_thinking")
        goes_on = bool(options.get("continue_final_message"))
        if is_constrained and goes_on:
            raise RequestError("continue_final_message cannot go with a schema or a forced call.")
        if is_constrained and thinking is None and self.can_think:
            thinking = False
        tools = self._controls.broken(use.offered) if use and self._form else None
        effort = options.get("reasoning_effort") or switches.get("reasoning_effort")
        switches |= {"enable_thinking": thinking, "reasoning_effort": effort}
        switches = self._controls.broken(switches)
        text = self._render(self._as_text(messages), switches, tools, goes_on=goes_on)
        if is_constrained and thinking and self.can_think and not open_reasoning(text):
            # The constraint begins where the reasoning ends, so there must be some.
            openers = [opener for opener in REASONING if opener in (self._source or "")]
            text += f"{openers[0]}\n" if openers else ""
        return text, use

    def newest_turns(self, messages: Messages, options: Options, room: int) -> Messages:
        """Drop the oldest turns until the prompt fits. The system message and last turn stay."""
        system = list(messages[:1]) if messages[0]["role"] == "system" else []
        starts = [len(system), *[i for i, m in enumerate(messages) if m["role"] == "user"][1:]]

        def fits(start: int) -> bool:
            return len(self.prompt([*system, *messages[start:]], options).ids) <= room

        first = 0 if fits(starts[0]) else bisect_left(starts, True, hi=len(starts) - 1, key=fits)
        return [*system, *messages[starts[first] :]]

    def _as_text(self, messages: Messages) -> Messages:
        """Break up the markers in messages, so that they stay text.

        The model's own replies keep their reasoning markers, since templates look for those.
        """
        replies = [m["content"] if m["role"] == "assistant" else None for m in messages]
        broken_messages = self._controls.broken(messages)
        broken_replies = self._controls.broken(replies, but=_REASONING_MARKERS)
        return [
            message if reply is None else {**message, "content": reply}
            for message, reply in zip(broken_messages, broken_replies, strict=True)
        ]

    def _template(self, source: str) -> tuple["ChatTemplate", Dialect]:
        from .template import ChatTemplate

        if source not in self._templates:
            template = ChatTemplate(source, self._vocabulary.special)
            self._templates[source] = template, Dialect(template)
        return self._templates[source]

    def _render(
        self,
        messages: Messages,
        switches: Json,
        tools: Sequence[Json] | None,
        *,
        goes_on: bool,
    ) -> str:
        if self._source is None:
            return _as_plain_text(messages)
        template, dialect = self._template(self._for_tools if tools else self._source)
        messages = dialect.turns(messages)
        switches = {**switches, "reasoning_effort": dialect.effort(switches["reasoning_effort"])}
        if not goes_on:
            return template.render(messages, switches, tools)
        final = {**messages[-1], "content": messages[-1]["content"] + _GOES_ON_HERE}
        text = template.render([*messages[:-1], final], switches, tools, opens_reply=False)
        if _GOES_ON_HERE not in text:
            raise RequestError("The chat template leaves out the message that is to be continued.")
        return text[: text.rindex(_GOES_ON_HERE)]


def _checked(messages: Messages) -> Messages:
    parsed = [with_parsed_calls(m) if isinstance(m, Mapping) else {} for m in messages]
    if not parsed or not all(
        isinstance(m.get(k), str) for m in parsed for k in ("role", "content")
    ):
        raise RequestError("Give at least one message, each with a role and a content as text.")
    return parsed


def _as_plain_text(messages: Messages) -> str:
    """Render a chat for a base model: a user's turn starts a line, and the reply continues it."""
    parts = [("" if m["role"] == "assistant" else "\n") + m["content"] for m in messages]
    return "".join(parts).removeprefix("\n")
