"""Break streamed text between words."""

import re
import unicodedata


class WordWrapper:
    """A word is held until it ends, or until it is as wide as a line."""

    def __init__(self, width: int) -> None:
        self._width = width
        self._column = 0
        self._held = ""

    def push(self, text: str) -> str:
        words = re.findall(r"\n|[^\S\n]*\S+|[^\S\n]+", self._held + text)
        self._held = ""
        # Scripts of wide characters have no spaces to wait for.
        if words and words[-1] != "\n" and _width_of(words[-1]) == len(words[-1]) < self._width:
            self._held = words.pop()
        return "".join(map(self._placed, words))

    def _placed(self, word: str) -> str:
        if word == "\n":
            self._column = 0
            return word
        if self._column and self._column + _width_of(word) > self._width:
            word = word.lstrip()
            self._column = _width_of(word)
            word = f"\n{word}"
        else:
            self._column += _width_of(word)
        return word


def _width_of(text: str) -> int:
    """Count a terminal's columns, of which a wide or full-width character takes two."""
    return sum(2 if unicodedata.east_asian_width(letter) in "WF" else 1 for letter in text)
