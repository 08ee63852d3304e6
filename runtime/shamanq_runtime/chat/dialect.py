"""Probe what a chat template accepts, and reshape chats to suit it."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

from ..options import Json, Messages, RequestError

if TYPE_CHECKING:
    from .template import ChatTemplate

EFFORTS = "minimal", "low", "medium", "high", "xhigh", "max"


class Dialect:
    """Many templates refuse or drop a second system message, or two user messages in a row."""

    def __init__(self, template: "ChatTemplate") -> None:
        self._template = template
        self._shown: dict[str, bool] = {}

    def turns(self, messages: Messages) -> Messages:
        """Merge or relabel the messages that the template would not show.

        A late system message keeps its position, so that the prompt before it stays cached.
        """
        if len(messages) == 1 or not self._shows("user"):  # the other probes would tell nothing
            return messages
        turns: list[Json] = []
        for message in messages:
            if message["role"] == "system" and not self._takes_system(after=turns):
                message = {**message, "role": "user"}
            role = message["role"]
            if turns and role == turns[-1]["role"] and not self._takes_another(role):
                turns[-1] = {**turns[-1], "content": _joined(turns[-1], message)}
            else:
                turns.append(message)
        return turns

    def effort(self, wanted: Any) -> Any:
        """Return the nearest level of reasoning that the template takes."""
        if wanted not in ("none", *EFFORTS) or wanted in self._efforts:
            return wanted
        if wanted == "none":
            return None
        position = EFFORTS.index(wanted)
        levels = [level for level in self._efforts if level != "none"]
        return min(levels, key=lambda level: abs(EFFORTS.index(level) - position), default=None)

    @cached_property
    def _efforts(self) -> list[str]:
        """The levels that the template accepts. The highest is first, so that it wins a tie."""
        chat = [{"role": "user", "content": "probe"}]
        levels = [*reversed(EFFORTS), "none"]
        return [level for level in levels if self._rendered(chat, level) is not None]

    def _takes_system(self, after: Messages) -> bool:
        if all(turn["role"] == "system" for turn in after):
            return self._shows("system user")
        return self._shows("system user system assistant system user system")

    def _takes_another(self, role: str) -> bool:
        probe = {"system": "system system user", "user": "user user"}.get(role)
        return probe is None or self._shows(probe)

    def _shows(self, roles: str) -> bool:
        """Return whether the template renders every text of a chat with these roles."""
        if roles not in self._shown:
            chat = [{"role": r, "content": f"probe{i}x"} for i, r in enumerate(roles.split())]
            text = self._rendered(chat, None) or ""
            self._shown[roles] = all(message["content"] in text for message in chat)
        return self._shown[roles]

    def _rendered(self, chat: Messages, effort: str | None) -> str | None:
        try:
            return self._template.render(chat, {"reasoning_effort": effort})
        except RequestError:
            return None


def _joined(*messages: Json) -> str:
    return "\n\n".join(message["content"] for message in messages if message["content"])
