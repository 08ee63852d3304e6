"""Turn tokens into text as they come: whole characters only, and never a stop string."""

from collections.abc import Callable, Sequence

_LOOK_BACK = 4  # prompt tokens that tell the decoder whether a word needs its leading space


class TextStream:
    def __init__(self, decode: Callable[[Sequence[int]], str], before: Sequence[int]) -> None:
        self._decode = decode
        # Byte tokens decode in runs, so the look back must begin with a whole character.
        tails = [before[-length:] for length in range(_LOOK_BACK, 2 * _LOOK_BACK)]
        self._ids = list(next((ids for ids in tails if "\ufffd" not in decode(ids)), tails[0]))
        self._shown = len(self._ids)  # how many of _ids have become text

    def push(self, token: int | None, *, last: bool) -> str:
        """Return the text that is now final. With `last`, nothing is held back."""
        if token is not None:
            self._ids.append(token)
        shown = self._decode(self._ids[: self._shown])
        whole = self._decode(self._ids)
        if len(whole) <= len(shown) or (whole.endswith("\ufffd") and not last):
            return ""
        if not whole.startswith(shown):
            # Byte tokens decode in runs, and an invalid one spoils those before it.
            shown = ""
            whole = self._decode(self._ids[self._shown :])
        del self._ids[: self._shown]
        self._shown = len(self._ids)
        return whole[len(shown) :]


class Stops:
    """Ends a text before the first stop string, and holds back text that may begin one."""

    def __init__(self, stops: Sequence[str]) -> None:
        self._stops = stops
        self._held = ""
        self.found: str | None = None

    def push(self, text: str, *, last: bool) -> str:
        self._held += text
        starts = [(self._held.find(stop), stop) for stop in self._stops if stop in self._held]
        if starts:
            end, self.found = min(starts)
            return self._held[:end]
        end = len(self._held) if last else certain_length(self._held, self._stops)
        text, self._held = self._held[:end], self._held[end:]
        return text


def certain_length(text: str, markers: Sequence[str]) -> int:
    """Return the length of `text` without an ending that may be the beginning of a marker."""
    for start in range(max(0, len(text) - max(map(len, markers), default=0)), len(text)):
        if any(marker.startswith(text[start:]) for marker in markers):
            return start
    return len(text)
