"""Call the C kernels on NumPy arrays."""

import ctypes
import itertools
import os
import threading
import weakref
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from shamanq_formats import ShamanQError
from shamanq_formats.dense import table_places
from shamanq_formats.dtypes import Array, dtype_name
from shamanq_formats.filters import MOST_TAPS, SEGMENT, segment_sizes
from shamanq_formats.manifest import Filter, Layer, Table
from shamanq_formats.reader import PackedFile
from shamanq_formats.signs import TILE, padded

from ...machine import usable_threads
from . import abi

Floats = NDArray[np.float32]

_GUARDED: "weakref.WeakSet[object]" = weakref.WeakSet()


def instruction_sets() -> list[str]:
    """Return the instruction sets that this processor runs, best first."""
    names = map(abi.library().sq_instruction_set, itertools.count())
    return [name.decode() for name in itertools.takewhile(bool, names)]


def address(array: Array | None) -> int | None:
    return None if array is None else array.ctypes.data


@lru_cache(8)
def _padded_taps(taps: bytes, length: int) -> Floats:
    """All layers with the same taps share one array, so that it stays in the processor's cache."""
    rows = np.frombuffer(taps, np.float32).reshape(-1, length)
    return np.pad(rows, ((0, 0), (0, MOST_TAPS - length)))


def bind_linear(layer: Layer, parts: Mapping[str, Array], *, is_table: bool = False) -> abi.Linear:
    """Point a C struct at a layer's tensors. The reader has checked their shapes."""
    kept = dict(parts)
    pointers = {name: address(parts.get(name)) for name in ("u", "vt", "s1", "s2", "bias")}
    bound = abi.Linear(layer.rows, layer.columns, layer.stage_rank, layer.stages, **pointers)
    if stored := layer.filter:
        segments = _segment_table(stored, layer.rows)
        kept["segments"] = segments
        kept["taps"] = _padded_taps(parts["taps"].tobytes(), stored.length)
        # Each expert gets a filter of its own, though they may all have the same segments.
        count = max(layer.experts, 1)
        tiles = np.resize(stored.tiles(layer.rows), count)
        first_tiles = tiles.cumsum() - tiles
        filters = np.zeros(count, np.dtype(abi.Filter))
        filters["segment_count"] = segments.shape[1]
        filters["sign_rows"] = TILE * tiles
        filters["length"] = stored.length
        filters["in_rotation"] = stored.rotation
        filters["out_rotation"] = 0 if is_table else stored.rotation
        own_list = np.arange(count) % len(segments)
        filters["segments"] = segments.ctypes.data + own_list * segments[0].nbytes
        tile_bytes = TILE * padded(layer.columns) // 8
        filters["signs"] = parts["signs"].ctypes.data + first_tiles * tile_bytes
        filters["taps"] = kept["taps"].ctypes.data
        kept["filters"] = filters
        bound.filter = address(filters)
    bound.keep_alive = kept
    return bound


def _segment_table(stored: Filter, rows: int) -> NDArray[np.int32]:
    """Return an sq_segment for each segment of each list of rates."""
    stored_signs = (stored.signs_by_segment(rows) + TILE - 1) // TILE * TILE
    fields = np.broadcast_arrays(
        np.arange(0, rows, SEGMENT),
        np.array(segment_sizes(rows)),
        np.reshape(stored.rates, stored_signs.shape),
        stored_signs.cumsum(axis=1) - stored_signs,
    )
    return np.ascontiguousarray(np.stack(fields, axis=-1), np.int32)


def bind_dense(weight: Array) -> abi.Dense:
    """Point a C struct at a matrix of 16-bit floats, which the caller keeps alive."""
    return abi.Dense(*weight.shape, dtype_name(weight) == "BF16", address(weight))


def bind_table(table: Table, parts: Mapping[str, Array]) -> abi.Table:
    grids = table.grids()
    filtered = abi.Linear()
    if table.filter:
        matrix = Layer(table.rows, table.columns, 0, stages=0, filter=table.filter)
        filtered = bind_linear(matrix, parts, is_table=True)
        parts = filtered.keep_alive
    if table.bits != 16:
        parts = {**parts, "places": table_places(table, parts)}
    if table.filter:
        parts = {**parts, "ids": np.argsort(parts["places"]).astype(np.int32)}
    addresses = {name: address(array) for name, array in parts.items()}
    bound = abi.Table(
        rows=table.rows,
        columns=table.columns,
        dense=bind_dense(parts["weight"]) if table.bits == 16 else abi.Dense(),
        filtered=filtered,
        mean=addresses.get("mean"),
        column_scale=addresses.get("column_scale"),
        grid_count=len(grids),
        grids=tuple(
            abi.Grid(rows, bits, addresses[planes], addresses[scale])
            for planes, scale, rows, bits in grids
        ),
        places=addresses.get("places"),
        ids=addresses.get("ids"),
    )
    bound.keep_alive = parts
    return bound


def check_ids(lowest: int, highest: int, rows: int) -> None:
    if lowest < 0 or highest >= rows:
        raise ShamanQError(f"A token id is outside the model's table of {rows:,} rows.")


def checked_ids(ids: Any, rows: int) -> NDArray[np.int32]:
    wide = np.asarray(ids, np.int64)
    check_ids(wide.min(initial=0), wide.max(initial=0), rows)
    return np.ascontiguousarray(wide, np.int32)


def lookup(table: abi.Table, ids: Array) -> Floats:
    ids = checked_ids(ids, table.rows)
    rows = np.empty((*ids.shape, table.columns), np.float32)
    abi.library().sq_table_lookup(ctypes.byref(table), address(ids), ids.size, address(rows))
    return rows


def free_with(owner: object, handle: int | None, free: Callable[[int], None]) -> int:
    """Have a C object freed when its Python owner is, and return its handle."""
    if not handle:
        raise MemoryError
    process = os.getpid()
    # A forked child has none of the pool's threads, and would wait for them for ever.
    finalizer = weakref.finalize(owner, lambda: free(handle) if os.getpid() == process else None)
    finalizer.atexit = False
    return handle


def guard_map(file: PackedFile) -> None:
    """Make a mapped file that shrinks fail its next check, where it would raise SIGBUS."""
    if file.seal and file.data not in _GUARDED:
        _GUARDED.add(file.data)
        guard = abi.library().sq_guard_map(address(np.frombuffer(file.data, np.uint8)), file.size)
        weakref.finalize(file.data, abi.library().sq_unguard_map, guard)


class Runner:
    """An instruction set and a thread pool. SHAMANQ_ISA forces the set."""

    def __init__(self, threads: int | None = None, *, oversubscribe: bool = False) -> None:
        available = instruction_sets()
        self.instruction_set = os.environ.get("SHAMANQ_ISA", "").lower() or available[0]
        if self.instruction_set not in available:
            raise ShamanQError(
                f"SHAMANQ_ISA is {self.instruction_set!r}, but this processor runs only "
                f"{', '.join(available)}. Choose one of these, or unset it."
            )
        self.threads = threads if threads and oversubscribe else usable_threads(threads)
        library = abi.library()
        handle = library.sq_runner_new(available.index(self.instruction_set), self.threads)
        self.handle = free_with(self, handle, library.sq_runner_free)
        self._lock = threading.Lock()

    def call(self, function: Callable[..., int], *arguments: object) -> None:
        with self._lock:
            failure = function(*arguments)
        if failure == abi.SATURATED:
            raise ShamanQError(
                "The model's keys or values pass 65,504, the most that this engine's cache holds. "
                "Run it with --backend reference, or on a GPU."
            )
        if failure == abi.UNREADABLE:
            raise ShamanQError("The model's file cannot be read. Check its disk, and try again.")
        if failure:
            raise MemoryError

    def apply(self, bound: abi.Linear | abi.Table, x: Array) -> Floats:
        """[..., columns] → [..., rows]"""
        if x.shape[-1] != bound.columns:
            raise ValueError(f"expected {bound.columns} inputs, not {x.shape[-1]}")
        x = np.ascontiguousarray(x, np.float32)
        y = np.empty((*x.shape[:-1], bound.rows), np.float32)
        library = abi.library()
        function = library.sq_table_apply if type(bound) is abi.Table else library.sq_linear_apply
        tokens = x.size // bound.columns
        self.call(function, self.handle, ctypes.byref(bound), address(x), tokens, address(y))
        return y
