"""A reply as content blocks, each opened, extended and closed, as the newer APIs stream it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Literal

from ..results import Logprob, Piece, ToolCall


@dataclass(slots=True)
class Block:
    kind: Literal["reasoning", "text", "call"]
    index: int
    call: ToolCall | None = None
    parts: list[str] = field(default_factory=list)  # of the text
    logprobs: list[Logprob] = field(default_factory=list)

    @property
    def text(self) -> str:
        return "".join(self.parts)


Change = tuple[Literal["opened", "extended", "closed"], Block]


class Blocks:
    """A call's block opens only once the call is whole.

    Clients parse the arguments as they come, and some would run a call that broke off.
    """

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
        for call in piece.tool_calls:
            yield from self._extend(Block("call", 0, call), "")
        if piece.finish_reason:
            if not self.all:
                yield from self._extend(Block("text", 0), "")
            yield "closed", self.all[-1]

    def _extend(self, wanted: Block, text: str) -> Iterator[Change]:
        last = self.all[-1] if self.all else None
        if last is None or last.kind != wanted.kind or wanted.call:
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
    blocks = Blocks()
    changes = (change for piece in pieces for change in blocks.push(piece))
    return [block for change, block in changes if change == "closed"]
