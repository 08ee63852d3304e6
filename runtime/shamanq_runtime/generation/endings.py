"""Search for a short way from the middle of a JSON text to its end."""

import string
from collections import Counter
from dataclasses import dataclass
from itertools import groupby

import numpy as np
from llguidance import LLMatcher, LLTokenizer

LONGEST_ENDING = 512  # tokens

# The order of trial. A pattern often waits for a separator, and a bracket opens more to close.
_IN_A_STRING = "@.:/-" + string.digits + string.ascii_letters + " _!#$%&'()*+,;<=>?^`|~[]{}\\"
_OUTSIDE = string.digits[1:] + '0"ntf.-[{'


@dataclass(frozen=True, slots=True)
class Place:
    """Whether a JSON text ends inside a string, and just after a backslash."""

    in_string: bool = False
    escaped: bool = False

    def after(self, text: bytes) -> "Place":
        in_string, escaped = self.in_string, self.escaped
        for byte in text:
            in_string ^= byte == ord('"') and not escaped
            escaped = in_string and byte == ord("\\") and not escaped
        return Place(in_string, escaped)


class EndingSearch:
    """A greedy search. It closes what it can, and else picks a token that leads to a new state."""

    def __init__(self, tokenizer: LLTokenizer) -> None:
        self._tokenizer = tokenizer
        self._tokens = {
            letter: tokens[0]
            for letter in {*_IN_A_STRING, *_OUTSIDE}
            if len(tokens := tokenizer.greedy_tokenize(letter)) == 1
        }

    def find(self, matcher: LLMatcher, place: Place) -> list[int]:
        """Return the tokens up to an end token, or [] if none is found."""
        ending = self._by_letters(matcher.deep_copy(), place)
        if ending is None:
            return []
        merged = self._merged(ending)
        is_better = len(merged) < len(ending) and matcher.validate_tokens(merged) == len(merged)
        return [*(merged if is_better else ending), self._tokenizer.eos_token]

    def _merged(self, tokens: list[int]) -> list[int]:
        """Return the same text in the tokenizer's usual tokens, which span several marks."""
        tokenizer = self._tokenizer
        merged: list[int] = []
        for are_special, run in groupby(tokens, tokenizer.is_special_token):
            if are_special:
                merged += run
            else:
                merged += tokenizer.tokenize_bytes(tokenizer.decode_bytes(list(run)))
        return merged

    def _by_letters(self, matcher: LLMatcher, place: Place) -> list[int] | None:
        ending: list[int] = []
        tried: Counter[object] = Counter()  # within one value: each mask, and each step from it
        while not matcher.is_accepting():
            if len(ending) > LONGEST_ENDING or matcher.is_error():
                return None
            step = matcher.compute_ff_tokens()  # those that the grammar forces
            if not step:
                step = self._closing(matcher, place)
                if step:
                    tried.clear()
            step = step or [self._new_step(matcher, place, tried)]
            matcher.consume_tokens(step)
            ending += step
            place = place.after(self._tokenizer.decode_bytes(step))
        return ending

    def _closing(self, matcher: LLMatcher, place: Place) -> list[int]:
        if place.escaped:
            return []
        marks = '"' if place.in_string else "}],"
        return self._allowed(matcher, marks)[:1]

    def _new_step(self, matcher: LLMatcher, place: Place, tried: Counter[object]) -> int:
        mask = matcher.compute_bitmask()
        tried[mask] += 1
        options = self._allowed(matcher, _IN_A_STRING if place.in_string else _OUTSIDE)
        if not options:
            bits = np.unpackbits(np.frombuffer(mask, np.uint8), bitorder="little")
            options = np.flatnonzero(bits)[:64].tolist() or [self._tokenizer.eos_token]
        # Under a pattern such as a{50} the mask stays the same for long, so looking ahead is only
        # done at its 1st, 2nd, 4th, 8th... repeat.
        is_due = not place.in_string or tried[mask].bit_count() == 1
        for token in options if is_due else ():
            ahead = matcher.deep_copy()
            if ahead.consume_token(token) and (
                ahead.is_accepting() or not tried[ahead.compute_bitmask()]
            ):
                return token
        token = min(options, key=lambda token: tried[mask, token])
        tried[mask, token] += 1
        return token

    def _allowed(self, matcher: LLMatcher, letters: str) -> list[int]:
        tokens = (self._tokens[letter] for letter in letters if letter in self._tokens)
        return [token for token in tokens if matcher.validate_tokens([token])]
