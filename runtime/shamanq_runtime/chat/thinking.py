"""Find the variables with which a template switches reasoning on and off, or sets its effort."""

from functools import cached_property
from typing import Any

import regex

from ..options import Json
from .probes import ASKING, Prober

EFFORTS = "minimal", "low", "medium", "high", "xhigh", "max"

_USUAL_SWITCH = "enable_thinking"
_EFFORT = "reasoning_effort"
_ABOUT_THINKING = regex.compile(r"think|reason")
_NEGATED = regex.compile(r"(^|_)(no|disable|skip)_?(think|reason)")
# Each is a word that switches it on, and one that switches it off.
_WORDS = (
    ("enabled", "disabled"),
    ("thinking", "chat"),
    ("on", "off"),
    ("high", "no_think"),
    ("high", "none"),
)


class Thinking:
    def __init__(self, prober: Prober) -> None:
        self._prober = prober
        names = filter(_ABOUT_THINKING.search, sorted(prober.template.variables))
        candidates = {name: self._values_of(name) for name in names}
        self._switches = {name: values for name, values in candidates.items() if values}

    @property
    def has_switch(self) -> bool:
        return bool(self._switches)

    def asked_by(self, variables: Json) -> bool | None:
        """Say whether a caller's own variables switch it on or off, under any name."""
        for name, (on, off) in {_USUAL_SWITCH: (True, False), **self._switches}.items():
            if name != _EFFORT and variables.get(name) in (on, off):
                return bool(variables[name] == on)
        return None

    def variables(self, thinking: bool | None, effort: str | None = None) -> dict[str, Any]:
        """Return the template's variables for a request. None leaves a choice to the template."""
        variables: dict[str, Any] = {_USUAL_SWITCH: thinking}
        if thinking is not None:
            variables |= {
                name: on if thinking else off for name, (on, off) in self._switches.items()
            }
        is_switched_off = thinking is False and _EFFORT in self._switches
        if effort and not is_switched_off:
            variables[_EFFORT] = self._nearest_effort(effort)
        return variables

    def _values_of(self, name: str) -> tuple[Any, Any] | None:
        """Return a variable's values for on and for off, if it is a switch."""
        source = self._prober.template.source
        quoted = set(regex.findall(r"""["'](\w+)["']""", source, overlapped=True))
        candidates: list[tuple[Any, Any]] = [pair for pair in _WORDS if quoted.issuperset(pair)]
        if name.endswith("budget"):
            candidates = [(-1, 0)]
        elif not regex.search("effort|mode|level|strength", name):
            candidates = [(False, True) if _NEGATED.search(name) else (True, False)]
        for pair in candidates:
            on, off = (self._prober.render([ASKING], {name: value}) for value in pair)
            if on and off and on != off:
                return pair
        return None

    def _nearest_effort(self, wanted: str) -> str | None:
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
        levels = [*reversed(EFFORTS), "none"]
        prompts = {level: self._prober.render([ASKING], {_EFFORT: level}) for level in levels}
        off = self._switches.get(_EFFORT, (None, None))[1]
        # A template may take a level that it does not know for "off".
        prompt_when_off = off and self._prober.render([ASKING], {_EFFORT: off})
        return [
            level
            for level, prompt in prompts.items()
            if prompt and (level == off or prompt != prompt_when_off)
        ]
