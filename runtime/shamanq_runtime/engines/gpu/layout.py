"""Cut sign matrices into the terms, units and programs that the kernels read."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import NamedTuple

from shamanq_formats.filters import PHASES, SEGMENT, segment_sizes, segments_of
from shamanq_formats.manifest import Filter
from shamanq_formats.signs import TILE, padded

from ...kernels.triton import layout
from .inputs import blocks_of


@dataclass(frozen=True, slots=True, kw_only=True)
class Matrix:
    """Offsets are into the joined signs, taps and scales of its launch."""

    signs_at: int
    columns: int
    block: int  # the first block of its input
    planes: int = 1  # of its grid; the planes' tiles alternate
    expert_bytes: int = 0
    filter: Filter | None = None
    taps_at: int = 0  # without a filter, of one tap for each phase
    rotation: int = 0  # of its outputs
    scale_at: int = 0
    expert_scales: int = 0
    is_normed: bool = False
    # If the experts have rates of their own: where each one's signs begin, and its filter.
    experts: Sequence[tuple[int, Filter | None]] = ()

    def of_expert(self, expert: int) -> "Matrix":
        if not self.experts:
            return self
        offset, own_filter = self.experts[expert]
        return replace(self, signs_at=self.signs_at + offset, filter=own_filter, expert_bytes=0)


@dataclass(frozen=True, slots=True)
class Sum:
    """Matrices whose outputs are added: the stages of a factor, or the planes of a grid."""

    matrices: Sequence[Matrix]
    rows: int
    y_at: int = 0
    block: int = 0  # the first block that it fills of the next product's input


class Span(NamedTuple):
    """Neighbouring terms with one input, which prefill multiplies together."""

    first_term: int
    terms: int
    block: int
    blocks: int


@dataclass(frozen=True, slots=True)
class _Term:
    signs: layout.Signs
    filter: layout.Filter
    output: layout.Output
    block: int

    @property
    def tiles(self) -> int:
        return padded(self.filter.rows * self.filter.rate // PHASES) // TILE

    @property
    def fields(self) -> tuple[int, ...]:
        return *self.signs, *self.filter, *self.output


class Layout:
    """The tables of one launch. If `is_gated`, a unit holds gate rows and their up rows."""

    def __init__(self, sums: Sequence[Sum], tiles: int, *, is_gated: bool) -> None:
        """A program of the decode kernel takes up to `tiles`."""
        self.sign_rows = 0
        self.spans: list[Span] = []
        self.dense_terms: list[tuple[int, ...]] = []  # in the order of the matrices
        self.terms: list[tuple[int, ...]] = []  # in the order of the units
        self.units: list[layout.Unit] = []
        self.programs: list[tuple[int, ...]] = []
        parts = []  # for each 128 outputs: their sum, their index in it, and their terms
        for whole in sums:
            by_matrix = [list(self._terms_of(matrix, whole.rows)) for matrix in whole.matrices]
            for index, terms in enumerate(zip(*by_matrix, strict=True)):
                parts.append((whole, index, terms))
        count = len(parts) // 2 if is_gated else len(parts)
        for place, (whole, index, terms) in enumerate(parts[:count]):
            up_at = 0
            first_row = index * SEGMENT
            if is_gated:
                up, up_index, up_terms = parts[count + place]
                terms += tuple(replace(t, output=t.output._replace(is_up=1)) for t in up_terms)
                up_at = up.y_at + up_index * SEGMENT
            programs = [*chain.from_iterable(_programs_of(t, tiles, place) for t in terms)]
            self.units.append(
                layout.Unit(
                    first_term=len(self.terms),
                    terms=len(terms),
                    outputs=min(SEGMENT, whole.rows - first_row),
                    y_at=whole.y_at + first_row,
                    up_at=up_at,
                    block=whole.block + index,
                    programs=len(programs),
                )
            )
            self.terms += [term.fields for term in terms]
            self.programs += programs

    def _terms_of(self, matrix: Matrix, rows: int) -> Iterator[_Term]:
        sizes = segment_sizes(rows)
        quads = padded(matrix.columns) // 32
        tile_bytes = matrix.planes * quads * 4 * TILE
        rates = matrix.filter.rates if matrix.filter else [PHASES] * len(sizes)
        length = matrix.filter.length if matrix.filter else 1
        self._extend_spans(len(sizes), matrix.block, blocks_of(matrix.columns))
        for segment in segments_of(sizes, rates):
            signs_at = matrix.signs_at + segment.first_sign // TILE * tile_bytes
            taps_at = matrix.taps_at
            if matrix.filter:
                taps_at += (segment.rate - 1) * PHASES * length
            term = _Term(
                layout.Signs(signs_at, tile_bytes, matrix.expert_bytes, quads),
                layout.Filter(segment.rows, segment.rate, length, taps_at),
                layout.Output(
                    sums_at=self.sign_rows,
                    dense_at=len(self.dense_terms) * SEGMENT,
                    scale_at=matrix.scale_at + segment.first_row,
                    expert_scales=matrix.expert_scales,
                    rotation=matrix.rotation,
                    is_normed=matrix.is_normed,
                    is_up=0,
                ),
                matrix.block,
            )
            self.sign_rows += term.tiles * TILE
            self.dense_terms.append(term.fields)
            yield term

    def _extend_spans(self, terms: int, block: int, blocks: int) -> None:
        if self.spans and (last := self.spans[-1]).block == block:
            self.spans[-1] = last._replace(terms=last.terms + terms)
        else:
            self.spans.append(Span(len(self.dense_terms), terms, block, blocks))


class Tables:
    """The tables of a launch. If experts have rates of their own, each has a whole set of them."""

    def __init__(self, sums: Sequence[Sum], tiles: int, *, is_gated: bool) -> None:
        sets = max(len(matrix.experts) for one in sums for matrix in one.matrices) or 1
        layouts = [
            Layout([_of_expert(one, expert) for one in sums], tiles, is_gated=is_gated)
            for expert in range(sets)
        ]
        self.spans = layouts[0].spans
        self.sign_rows = max(one.sign_rows for one in layouts)
        term_count = len(layouts[0].terms)
        self.units = [
            [unit._replace(first_term=unit.first_term + expert * term_count) for unit in one.units]
            for expert, one in enumerate(layouts)
        ]
        self.terms = [one.terms for one in layouts]
        self.dense_terms = [one.dense_terms for one in layouts]
        most_programs = max(len(one.programs) for one in layouts)
        idle = (0,) * len(layouts[0].programs[0])  # it has no tiles, and ends at once
        self.programs = [
            one.programs + [idle] * (most_programs - len(one.programs)) for one in layouts
        ]


def _of_expert(whole: Sum, expert: int) -> Sum:
    return replace(whole, matrices=[matrix.of_expert(expert) for matrix in whole.matrices])


def _programs_of(term: _Term, tiles: int, unit: int) -> Iterator[tuple[int, ...]]:
    for tile in range(0, term.tiles, tiles):
        signs = term.signs._replace(at=term.signs.at + tile * term.signs.tile_bytes)
        sums_at = term.output.sums_at + tile * TILE
        yield *signs, *layout.Program(min(tiles, term.tiles - tile), term.block, sums_at, unit)
