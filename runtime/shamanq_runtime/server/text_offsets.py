"""Find where each token stands in the text that a reply returns."""

from ..vocabulary import Vocabulary


class TextOffsets:
    """Follows a growing text with its tokens. An offset counts characters.

    The text need not spell every token: special ones may be hidden, and a stop string is cut off.
    """

    def __init__(self, vocabulary: Vocabulary, start: int = 0) -> None:
        self._vocabulary = vocabulary
        self._offset = start
        self._unmatched = bytearray()  # the text after the tokens that have their offsets

    def add_text(self, text: str) -> None:
        self._unmatched += text.encode()

    def place(self, tokens: list[int], *, is_final: bool) -> list[int]:
        """Return the offsets of the first tokens, as far as their text has come."""
        offsets = []
        for token in tokens:
            spelling = self._vocabulary.bytes_of(token)
            if not self._unmatched.startswith(spelling):
                if spelling.startswith(self._unmatched) and not is_final:
                    break
                # SentencePiece drops the space before a text's first word.
                is_hidden = token in self._vocabulary.added_tokens
                spelling = b"" if is_hidden else spelling.removeprefix(b" ")
            offsets.append(self._offset)
            passed = self._unmatched[: len(spelling)]
            del self._unmatched[: len(spelling)]
            self._offset += sum(byte & 0xC0 != 0x80 for byte in passed)  # UTF-8's leading bytes
        return offsets
