"""A reply as content blocks, each opened, extended and closed, as the newer APIs stream it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Literal

from ..results import Logprob, Piece, ToolCall


@dataclass(slots=True)
class Block:
    kind: Literal["reasoning", "text", "call"]
    index: int
    call_id: str = ""
    name: str = ""  # of the tool
    parts: list[str] = field(default_factory=list)  # of the text, or of a call's arguments
    logprobs: list[Logprob] = field(default_factory=list)
    call: ToolCall | None = None  # once it is whole

    @property
    def text(self) -> str:
        return "".join(self.parts)

    @property
    def broke_off(self) -> bool:
        return self.kind == "call" and self.call is None


Change = tuple[Literal["opened", "extended", "closed"], Block]


class Blocks:
    def __init__(self) -> None:
        self.all: list[Block] = []
        self._unplaced: list[Logprob] = []  # of tokens whose text is still held back

    def push(self, piece: Piece) -> Iterator[Change]:
        """Yield what a piece changes. The new text of an extended block is its last part.

        An empty reply gets one empty text block.
        """
        if piece.logprob:
            self._unplaced.append(piece.logprob)
        if piece.reasoning_content:
            yield from self._extend(Block("reasoning", 0), piece.reasoning_content)
        if piece.text:
            yield from self._extend(Block("text", 0), piece.text)
        for delta in piece.tool_call_deltas:
            yield from self._extend(Block("call", 0, delta.id, delta.name), delta.arguments)
            self.all[-1].call = next((c for c in piece.tool_calls if c.id == delta.id), None)
        if piece.finish_reason:
            if not self.all:
                yield from self._extend(Block("text", 0), "")
            yield "closed", self.all[-1]

    def _extend(self, wanted: Block, text: str) -> Iterator[Change]:
        last = self.all[-1] if self.all else None
        if last is None or (last.kind, last.call_id) != (wanted.kind, wanted.call_id):
            if last:
                yield "closed", last
            wanted.index = len(self.all)
            last = wanted
            self.all.append(last)
            yield "opened", last
        last.parts.append(text)
        last.logprobs += self._unplaced
        self._unplaced = []
        yield "extended", last


def whole_blocks(pieces: Sequence[Piece]) -> list[Block]:
    """Return a finished reply's blocks. A call that broke off is left out: it is in the text."""
    closed = (block for change, block in _changes(pieces) if change == "closed")
    return [block for block in closed if not block.broke_off]


def _changes(pieces: Sequence[Piece]) -> Iterator[Change]:
    blocks = Blocks()
    for piece in pieces:
        yield from blocks.push(piece)
