"""Every setting of a run. Presets are values of Recipe; docs/recipes.md explains each field."""

import difflib
import math
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, Literal, get_args

from shamanq_formats import ShamanQError


class RecipeError(ShamanQError):
    """A setting that does not exist, or a value that it cannot take."""


@dataclass(frozen=True, slots=True, kw_only=True)
class Recipe:
    bits: float = 1.0
    seed: int = 0

    samples: int = 128
    seq_len: int = 0  # 0 takes usual_seq_len, or the model's context if that is shorter
    usual_seq_len: int = 2048
    default_text: Literal["mix", "wikitext", "self"] = "mix"  # when no source is named
    self_length: int = 512  # of one text sampled from the teacher

    curvature: Literal["kl", "nkp", "diagonal"] = "kl"
    curvature_passes: int = 2
    curvature_samples: int = 16  # here and below, 0 takes every sample
    input_shrinkage: float = 0.2
    output_shrinkage: float = 0.6
    tempering: float = 0.5
    eigenvalues: int = 256  # 0 keeps them all
    fresh_input: bool = True
    fresh_samples: int = 32
    center_inputs: bool = True  # where a bias can carry the mean
    refreshes: int = 0

    ranks: Literal["uniform", "table", "measured"] = "table"
    depth_prior: float = -0.6
    probe_iterations: int = 50
    probe_spread: float = 0.5

    admm_iterations: int = 40

    rates: Literal["relative", "absolute"] = "relative"
    schedule: Literal["joint", "per_layer"] = "joint"
    layer_epochs: Literal["equal", "by_role"] = "equal"
    momentum: float = 0.5  # Adam's β₁
    block_loss: Literal["root", "squared"] = "root"
    block_samples: int = 64
    fp_epochs: int = 0
    fp_rate: float = 3e-3
    fp_batch: int = 4
    block_epochs: int = 2
    block_sign_rate: float = 3e-2
    block_scale_rate: float = 1e-2

    distill_samples: int = 0
    varied_windows: int = 896  # made from the samples, and distilled on before them
    rename_chance: float = 0.5
    distill_epochs: int = 2
    distill_sign_rate: float = 4e-3  # 0 distils the scales alone
    distill_scale_rate: float = 3e-3
    distill_vocabulary: int = 4096  # rows of the head drawn for each step; 0 takes them all
    tune_vectors: bool = True  # norms and biases, beside the scales

    def __post_init__(self) -> None:
        for setting in fields(self):
            _check(setting.name, getattr(self, setting.name), setting.type)
        if self.seq_len == 1:
            raise RecipeError("seq_len must be at least 2, or 0 to fit the model.")

    @property
    def distils(self) -> bool:
        return bool(self.varied_windows or self.distill_epochs)

    def first(self, count: int) -> int:
        """How many windows a stage takes that asks for `count`."""
        return min(count or self.samples, self.samples)

    def updated(self, settings: Mapping[str, Any]) -> "Recipe":
        """A copy with some settings changed. Values may be text, as on a command line."""
        kinds = {setting.name: setting.type for setting in fields(self)}
        changes = {}
        for key, value in settings.items():
            name = key.strip().lower().replace("-", "_")
            if name not in kinds:
                close = difflib.get_close_matches(name, kinds, n=1)
                hint = f"Did you mean {close[0]}?" if close else f"There are: {', '.join(kinds)}."
                raise RecipeError(f"There is no setting {key!r}. {hint}")
            changes[name] = _convert(value, kinds[name])
        return replace(self, **changes)


_LOWEST = {
    "bits": 0.001,
    "samples": 1,
    "usual_seq_len": 2,
    "self_length": 2,
    "curvature_passes": 1,
    "probe_iterations": 2,
    "admm_iterations": 2,
    "fp_batch": 1,
    "depth_prior": -10,
}
_HIGHEST = {
    "bits": 8,
    "input_shrinkage": 1,
    "output_shrinkage": 1,
    "tempering": 1,
    "rename_chance": 1,
    "momentum": 0.999,
    "probe_spread": 0.9,
    "depth_prior": 10,
}


def _convert(value: Any, kind: Any) -> Any:
    if kind is float and type(value) is int:
        return float(value)
    if not isinstance(value, str):
        return value
    text = value.strip().lower()
    if kind is bool:
        return {"true": True, "false": False}.get(text, value)
    try:
        return kind(text) if kind in (int, float) else text
    except ValueError:
        return value


def _check(name: str, value: Any, kind: Any) -> None:
    if choices := get_args(kind):
        valid, wanted = value in choices, f"one of {', '.join(choices)}"
    elif kind is bool:
        valid, wanted = isinstance(value, bool), "true or false"
    else:
        lowest, highest = _LOWEST.get(name, 0), _HIGHEST.get(name, math.inf)
        valid = type(value) in (int, kind) and math.isfinite(value) and lowest <= value <= highest
        span = f"of {lowest} or more" if highest == math.inf else f"from {lowest} to {highest}"
        wanted = f"a {'whole ' if kind is int else ''}number {span}"
    if not valid:
        raise RecipeError(f"{name} must be {wanted}, not {value!r}.")


_PAPER = Recipe(
    default_text="wikitext",
    curvature_passes=3,
    curvature_samples=0,
    output_shrinkage=0.2,
    eigenvalues=0,
    fresh_samples=0,
    center_inputs=False,
    refreshes=3,
    ranks="measured",
    depth_prior=0.6,
    admm_iterations=400,
    rates="absolute",
    schedule="per_layer",
    momentum=0.9,
    block_loss="squared",
    block_samples=0,
    fp_epochs=8,
    fp_rate=1e-4,
    block_epochs=8,
    block_sign_rate=1e-5,
    block_scale_rate=1e-5,
    varied_windows=0,
    distill_epochs=8,
    distill_sign_rate=0.0,
    distill_scale_rate=1e-6,
    distill_vocabulary=0,
    tune_vectors=False,
)

PRESETS = {
    "default": Recipe(),
    "quick": Recipe(
        samples=30,
        usual_seq_len=512,
        default_text="self",
        self_length=128,
        curvature_passes=1,
        curvature_samples=4,
        output_shrinkage=0.8,
        fresh_samples=8,
        eigenvalues=128,
        admm_iterations=16,
        varied_windows=0,
        distill_sign_rate=1e-2,
    ),
    "paper": _PAPER,
    "nanoquant": replace(
        _PAPER,
        curvature="diagonal",
        curvature_passes=1,
        fresh_input=False,
        refreshes=0,
        ranks="uniform",
    ),
}


def recipe_for(preset: str, settings: Mapping[str, Any]) -> Recipe:
    if preset not in PRESETS:
        raise RecipeError(f"There is no preset {preset!r}. There are: {', '.join(PRESETS)}.")
    return PRESETS[preset].updated({k: v for k, v in settings.items() if v is not None})
