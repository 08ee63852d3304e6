"""Reshape a chat so that its template shows all of it.

Whatever a probe shows the template to drop or refuse is moved into a field that it keeps. Only the
reasoning is left to the template, since models are trained without that of earlier turns.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import takewhile

from ..options import Json, Messages
from . import probes
from .plain_tools import as_plain_turns, tools_as_system_message
from .probes import ANSWER, ASKING, RESULTS, THOUGHT, VALUES, Prober
from .reply_format import ReplyFormat

Change = Callable[[Messages], Messages]


class Dialect:
    def __init__(self, prober: Prober, reply_format: ReplyFormat) -> None:
        self._prober = prober
        self._format = reply_format
        self._shown: dict[str, bool] = {}

    def reshaped(
        self, messages: Messages, tools: list[Json] | None, *, tools_as_text: bool = False
    ) -> tuple[Messages, list[Json] | None]:
        """Return the messages and the tools to render.

        With `tools_as_text`, they are described in a message even if the template could show them.
        """
        has_calls = any("tool_calls" in turn or turn["role"] == "tool" for turn in messages)
        if (tools or has_calls) and not (self._shows_tools or self._format.renders_calls):
            messages = as_plain_turns(messages, tools)
            tools = None
        elif has_calls:
            messages = _changed(messages, self._changes_for_calls)
        if tools and (tools_as_text or not self._shows_tools):
            system = list(takewhile(lambda turn: turn["role"] == "system", messages))
            described = tools_as_system_message(tools, self._format.call_syntax)
            messages = [*system, described, *messages[len(system) :]]
            tools = None if tools_as_text else tools
        messages = self._with_merged_turns([*map(self._with_speaker, messages)])
        return [*map(self._prober.shape.applied, messages)], tools

    @cached_property
    def _shows_tools(self) -> bool:
        return self._prober.shows([ASKING], probes.TOOL_NAMES, with_tools=True)

    @cached_property
    def _changes_for_calls(self) -> list[Change]:
        """The fewest changes after which the template shows every call and every result."""
        in_content: Change = self._with_calls_in_content
        choices: list[list[Change]] = [
            [],
            [_with_one_call_a_turn],
            [_with_text_before_calls],
            [_with_text_before_calls, _with_one_call_a_turn],
            [in_content],
        ]
        if not self._format.renders_calls:
            choices = [[in_content]]
        calls = [probes.call(0), probes.call(1)]
        chat = [ASKING, probes.reply(ANSWER, calls, THOUGHT), probes.result(0), probes.result(1)]
        for changes in choices:
            changed = _changed(chat, changes)
            if self._prober.shows(changed, [ANSWER, *VALUES, *RESULTS], with_tools=True):
                return changes
        return [in_content, _with_results_from_the_user]

    def _with_calls_in_content(self, messages: Messages) -> Messages:
        turns = []
        for message in messages:
            turn = {key: value for key, value in message.items() if key != "tool_calls"}
            if functions := [call["function"] for call in message.get("tool_calls", ())]:
                calls = [(function["name"], function["arguments"]) for function in functions]
                written = self._format.call_syntax.write(calls)
                turn["content"] = "\n".join(filter(None, [turn["content"], written]))
            turns.append(turn)
        return turns

    def _with_speaker(self, message: Json) -> Json:
        """Put a user's name before the text, if the template has no place for it."""
        if message["role"] != "user" or not message.get("name") or self._shows_names:
            return message
        return {**message, "content": f"{message['name']}: {message['content']}"}

    @cached_property
    def _shows_names(self) -> bool:
        return self._prober.shows([{**ASKING, "name": ANSWER}], [ANSWER])

    def _with_merged_turns(self, messages: Messages) -> Messages:
        """Many templates refuse or drop a second system message, or two turns of one role in a row.

        A late system message keeps its position, so that the prompt before it stays cached.
        """
        if len(messages) == 1 or not self._shows("user"):  # the other probes would tell nothing
            return messages
        turns: list[Json] = []
        for message in messages:
            if message["role"] == "system" and not self._takes_system(after=turns):
                message = {**message, "role": "user"}
            if turns and self._must_merge(turns[-1], message):
                texts = turns[-1]["content"], message["content"]
                turns[-1] = {**turns[-1], **message, "content": "\n\n".join(filter(None, texts))}
            else:
                turns.append(message)
        return turns

    def _takes_system(self, after: Messages) -> bool:
        if all(turn["role"] == "system" for turn in after):
            return self._shows("system user")
        return self._shows("system user system assistant system user system")

    def _must_merge(self, earlier: Json, later: Json) -> bool:
        probe = {
            "system": "system system user",
            "user": "user user",
            "assistant": "user assistant assistant user",
        }.get(later["role"])
        has_calls = "tool_calls" in earlier or "tool_calls" in later
        if earlier["role"] != later["role"] or has_calls or probe is None:
            return False
        return not self._shows(probe)

    def _shows(self, roles: str) -> bool:
        """Say whether the template renders every text of a chat with these roles."""
        if roles not in self._shown:
            chat = [{"role": r, "content": f"probe{i}x"} for i, r in enumerate(roles.split())]
            self._shown[roles] = self._prober.shows(chat, [turn["content"] for turn in chat])
        return self._shown[roles]


def _changed(messages: Messages, changes: list[Change]) -> Messages:
    for change in changes:
        messages = change(messages)
    return messages


def _with_text_before_calls(messages: Messages) -> Messages:
    turns: list[Json] = []
    for message in messages:
        if "tool_calls" in message and message["content"]:
            turns += [probes.reply(message["content"]), {**message, "content": ""}]
        else:
            turns.append(message)
    return turns


def _with_one_call_a_turn(messages: Messages) -> Messages:
    """Let each call but a turn's first wait for the result of the one before."""
    turns: list[Json] = []
    waiting: Iterator[Json] = iter(())
    for message in messages:
        if message["role"] != "tool":
            turns += waiting
        first, *later = message.get("tool_calls") or [None]
        turns.append({**message, "tool_calls": [first]} if later else message)
        if later:
            waiting = (probes.reply(calls=[call]) for call in later)
        elif message["role"] == "tool" and (turn := next(waiting, None)):
            turns.append(turn)
    return [*turns, *waiting]


def _with_results_from_the_user(messages: Messages) -> Messages:
    return [
        {"role": "user", "content": f"Result: {turn['content']}"}
        if turn["role"] == "tool"
        else turn
        for turn in messages
    ]
