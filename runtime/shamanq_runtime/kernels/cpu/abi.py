"""The structs and functions of shamanq.h, for ctypes."""

import ctypes
import os
from ctypes import Structure, c_char_p, c_float, c_int32, c_int64, c_size_t, c_void_p
from functools import cache
from importlib.util import find_spec
from typing import Any

from shamanq_formats import ShamanQError

MOST_TIERS = 8
ROPES = 2
PAGE = 64
FULL_PAGE, SLIDING_PAGE, OPEN_PAGE, STATE, DRAFT_INPUT = MEMORY_KINDS = range(5)
ATTENDS, DELTA_NET, MAMBA, SHORT_CONVOLUTION = range(4)
SATURATED = -2
UNREADABLE = -3
PHASES = ("norms", "qkv", "attention", "out", "up", "activation", "down", "head")


def _fields(kind: Any, names: str) -> list[tuple[str, Any]]:
    return [(name, kind) for name in names.split()]


class Dense(Structure):
    _fields_ = _fields(c_int32, "rows columns is_bfloat") + _fields(c_void_p, "weights")


class Filter(Structure):
    _fields_ = (
        *_fields(c_int32, "segment_count sign_rows length in_rotation out_rotation"),
        *_fields(c_void_p, "segments signs taps"),
    )


class Linear(Structure):
    _fields_ = (
        *_fields(c_int32, "rows columns rank stages"),
        *_fields(c_void_p, "u vt s1 s2 bias filter"),
        ("dense", Dense),
    )


class Grid(Structure):
    _fields_ = _fields(c_int32, "rows bits") + _fields(c_void_p, "planes scale")


class Table(Structure):
    _fields_ = (
        _fields(c_int32, "rows columns")
        + _fields(Dense, "dense")
        + _fields(Linear, "filtered")
        + _fields(c_void_p, "mean column_scale")
        + _fields(c_int32, "grid_count")
        + _fields(Grid * MOST_TIERS, "grids")
        + _fields(c_void_p, "places ids")
    )


class Norm(Structure):
    _fields_ = _fields(c_void_p, "weight bias")


class Rope(Structure):
    _fields_ = (("frequencies", c_void_p * 2), ("pairs", c_int32), ("gain", c_float))


class Latent(Structure):
    _fields_ = (
        *_fields(c_int32, "rank is_interleaved"),
        ("epsilon", c_float),
        *_fields(Norm, "norm query_norm"),
        ("query_up", Linear),
        *_fields(Dense, "keys values"),
    )


class Attention(Structure):
    _fields_ = (
        *_fields(c_int32, "heads kv_heads head_size window rope source values_are_keys gated"),
        *_fields(c_float, "scale growth growth_length"),
        *_fields(Norm, "q_norm k_norm v_norm"),
        ("sinks", c_void_p),
        ("latent", Latent),
    )


class Recurrent(Structure):
    _fields_ = (
        *_fields(c_int32, "first_channel channels taps key_heads value_heads key_size value_size"),
        *_fields(c_float, "least_step most_step"),
        *_fields(c_void_p, "convolution convolution_bias rate step_bias skip"),
        ("norm", Norm),
    )


class Mlp(Structure):
    _fields_ = (
        ("up", Linear * 2),
        ("down", Linear),
        ("up_count", c_int32),
        ("out_gate", Linear),
        ("out_norm", Norm),
    )


class Experts(Structure):
    _fields_ = (
        *_fields(c_int32, "count chosen normalizes is_sigmoid groups chosen_groups"),
        *_fields(Linear, "router up down"),
        *_fields(c_void_p, "scales choice_bias"),
        *_fields(Norm, "router_norm in_norm out_norm"),
    )


class SideInput(Structure):
    _fields_ = (*_fields(Linear, "gate projection"), ("norm", Norm))


class Block(Structure):
    _fields_ = (
        *_fields(Norm, "mixer_norm mixer_out_norm feed_norm feed_out_norm"),
        ("inputs", Linear * 4),
        ("out", Linear),
        *_fields(c_int32, "in_count mixer"),
        ("attention", Attention),
        ("recurrent", Recurrent),
        ("mlp", Mlp),
        ("experts", Experts),
        ("side", SideInput),
        ("stream_scale", c_float),
    )


class SideEmbedding(Structure):
    _fields_ = (("size", c_int32), ("table", Table), ("projection", Linear), ("norm", Norm))


class Model(Structure):
    _fields_ = (
        *_fields(c_int32, "hidden block_count activation gated centered_norm"),
        *_fields(c_float, "norm_epsilon embedding_scale update_scale gate_alpha gate_limit"),
        ("positions", c_void_p),
        ("ropes", Rope * ROPES),
        ("blocks", ctypes.POINTER(Block)),
        ("final_norm", Norm),
        *_fields(Table, "embedding head"),
        ("side", SideEmbedding),
    )


class Span(Structure):
    _fields_ = (
        *_fields(c_int32, "tokens start scored drafts exact cache_bits is_long"),
        *_fields(c_void_p, "open_page state draft_inputs"),
        ("closed_pages", c_void_p * 2),
    )


class Shortlist(Structure):
    _fields_ = _fields(c_int32, "best among") + _fields(c_void_p, "listed allowed")


class Tally(Structure):
    _fields_ = _fields(c_int64, "jobs tasks signs columns tabulated")


class Trellis(Structure):
    _fields_ = (
        *_fields(c_int32, "rate length warm_up"),
        *_fields(c_void_p, "taps start"),
        *_fields(c_void_p * 4, "across within"),
    )


class Tiles(Structure):
    _fields_ = (
        *_fields(c_int32, "count columns"),
        *_fields(c_void_p, "codes shapes targets feedback errors signs"),
    )


_APPLY = (c_int32, c_void_p, c_void_p, c_void_p, c_int32, c_void_p)
_SIGNATURES: dict[str, tuple[Any, ...]] = {  # the result, then the arguments
    "sq_instruction_set": (c_char_p, c_int32),
    "sq_guard_map": (c_int32, c_void_p, c_size_t),
    "sq_unguard_map": (None, c_int32),
    "sq_runner_new": (c_void_p, c_int32, c_int32),
    "sq_runner_free": (None, c_void_p),
    "sq_linear_apply": _APPLY,
    "sq_table_apply": _APPLY,
    "sq_table_lookup": (None, c_void_p, c_void_p, c_int32, c_void_p),
    "sq_encode": (c_int32, c_void_p, c_void_p),
    "sq_session_new": (c_void_p, c_void_p, c_void_p, c_int32),
    "sq_session_free": (None, c_void_p),
    "sq_page_bytes": (c_size_t, c_void_p, c_int32, c_int32),
    "sq_session_count": (None, c_void_p, c_void_p),
    "sq_forward": (c_int32, c_void_p, c_void_p, c_int32, c_void_p, c_void_p, c_void_p),
    "sq_final_states": (None, c_void_p, c_void_p),
    "sq_session_read_experts": (c_int32, c_void_p, c_int32, c_void_p, c_size_t),
    "sq_keep_drafts": (None, c_void_p, c_void_p),
}


@cache
def library() -> ctypes.CDLL:
    """SHAMANQ_LIBRARY names another build, such as one with sanitizers."""
    built = find_spec(f"{__package__}._library")
    path = os.environ.get("SHAMANQ_LIBRARY") or (built.origin if built else None)
    if path is None:
        raise ShamanQError("The C kernels are not built. Install shamanq with pip.")
    loaded = ctypes.CDLL(path)
    for name, (result, *arguments) in _SIGNATURES.items():
        function = getattr(loaded, name)
        function.restype, function.argtypes = result, arguments
    return loaded
