"""Every setting of a run, in groups. docs/recipes.md explains each."""

import difflib
import math
from collections.abc import Callable, Mapping
from dataclasses import Field, dataclass, field, fields, replace
from typing import Any, Literal, get_args

from shamanq_formats import ShamanQError
from shamanq_formats.manifest import MOST_ROW_BITS
from shamanq_formats.sizes import parse_count, parse_size


class RecipeError(ShamanQError):
    """A setting that does not exist, or a value that it cannot take."""


def _number(default: float, lowest: float = 0, highest: float = math.inf) -> Any:
    """Give a setting its range. A number that has none is at least 0."""
    return field(default=default, metadata={"range": (lowest, highest)})


@dataclass(frozen=True, kw_only=True)
class SourceSettings:
    """These only lead to the text and its length, which a run's identity holds itself."""

    usual_seq_len: int = _number(2048, 2)
    default_text: Literal["mix", "wikitext", "self"] = "mix"  # when no source is named
    join_rows: bool = False  # of a Hub data set, by blank lines
    source_tokens: int = 1 << 22  # the least that a long local source is read for; 0 reads all


@dataclass(frozen=True, kw_only=True)
class TextSettings:
    """Which windows are cut from the text."""

    seed: int = 0
    samples: int = _number(128, 1)
    seq_len: int = 0  # 0 takes usual_seq_len, or the model's context if that is shorter
    self_text: Literal["prompted", "plain"] = "prompted"
    self_length: int = _number(512, 2)  # of one text sampled from the teacher
    held_out_samples: int = _number(8, 1)


@dataclass(frozen=True, kw_only=True)
class CurvatureSettings:
    curvature: Literal["kl", "nkp", "diagonal"] = "kl"
    curvature_passes: int = _number(2, 1)
    curvature_samples: int = 16  # here and below, 0 takes every sample


@dataclass(frozen=True, kw_only=True)
class BitSettings:
    bits: float = _number(1.0, 0.001, 8)
    size: int = 0  # of the packed file, in bytes; it sets `bits`
    table_bits: float = 0.0  # of the embedding and head; 0 leaves them to the size, or to `pack`
    ranks: Literal["auto", "uniform", "table", "measured", "kl"] = "auto"
    form: Literal["auto", "factors", "filtered"] = "auto"  # auto goes by each layer's bits
    depth_prior: float = _number(-0.6, -10, 10)
    probe_iterations: int = _number(50, 2)
    probe_spread: float = _number(0.5, 0, 0.9)


@dataclass(frozen=True, kw_only=True)
class SolverSettings:
    """The metric and the target of a layer's factors, and the solver that finds them."""

    input_shrinkage: float = _number(0.2, 0, 1)
    output_shrinkage: float = _number(0.6, 0, 1)
    tempering: float = _number(0.5, 0, 1)
    eigenvalues: int = 256  # 0 keeps them all
    fresh_input: bool = True
    fresh_samples: int = 32
    center_inputs: bool = True  # where a bias can carry the mean
    corrected_target: bool = True
    refreshes: int = 0
    admm_iterations: int = _number(40, 2)
    admm_schedule: Literal["annealed", "plain"] = "annealed"
    balance: Literal["columns", "frobenius"] = "columns"


@dataclass(frozen=True, kw_only=True)
class BlockSettings:
    """The tuning of each block, after its layers are fitted."""

    rates: Literal["relative", "absolute"] = "relative"
    schedule: Literal["joint", "per_layer"] = "joint"
    retune_layers: bool = True  # under per_layer, tune the earlier layers of the block again
    layer_epochs: Literal["equal", "by_role"] = "equal"
    block_loss: Literal["root", "squared"] = "root"
    block_samples: int = 64
    fp_epochs: int = 0
    fp_rate: float = 3e-3
    fp_batch: int = _number(4, 1)
    block_epochs: int = 2
    block_sign_rate: float = 3e-2
    block_scale_rate: float = 1e-2


@dataclass(frozen=True, kw_only=True)
class OptimizerSettings:
    """The tuning of blocks and the training share these."""

    momentum: float = _number(0.5, 0, 0.999)  # Adam's β₁
    tune_vectors: bool = True  # norms and biases, beside the scales


@dataclass(frozen=True, kw_only=True)
class TrainingSettings:
    """These leave the fit as it is."""

    tokens: int = 0  # with no budget, the next three settings say how long the samples are used
    distill_samples: int = 0
    varied_windows: int = 896  # augmented from the samples, and distilled on before them
    distill_epochs: int = 2
    own_samples: float = _number(0.1, 0, 0.5)  # the last windows, if the teacher writes any
    distill_batch: int = _number(1, 1)  # windows in a step, for each process
    distill_sign_rate: float = 4e-3  # 0 distils the scales alone
    distill_scale_rate: float = 3e-3
    distill_vocabulary: int = 4096  # rows of the head drawn for each step; 0 takes them all
    evaluations: int = _number(8, 1)  # of the held-out KL, during training


@dataclass(frozen=True, kw_only=True)
class Recipe(
    TrainingSettings,
    OptimizerSettings,
    BlockSettings,
    SolverSettings,
    CurvatureSettings,
    SourceSettings,
    TextSettings,
    BitSettings,
):
    def __post_init__(self) -> None:
        for setting in fields(self):
            _check(setting, getattr(self, setting.name))
        if self.seq_len == 1:
            raise RecipeError("seq_len must be at least 2, or 0 to fit the model.")
        if self.table_bits:
            check_table_bits(self.table_bits)

    @property
    def measures_ranks(self) -> bool:
        return self.ranks in ("measured", "kl")

    @property
    def reads_sensitivity(self) -> bool:
        return self.ranks == "kl" or self.form == "filtered"

    @property
    def reconstructs(self) -> bool:
        """Whether the blocks go through the paper's reconstruction, which reads the curvature."""
        tunes = bool(self.block_epochs or self.fp_epochs)
        return self.form != "filtered" or tunes or self.ranks == "measured"

    @property
    def has_tables(self) -> bool:
        """Whether the run itself quantizes the embedding and head."""
        return bool(self.size or self.table_bits)

    @property
    def training_windows(self) -> int:
        """With enough text for every sample, once seq_len is known."""
        if not (self.distill_sign_rate or self.distill_scale_rate):
            return 0
        if self.tokens:
            return -(-self.tokens // self.seq_len)
        return self.varied_windows + self.distill_epochs * self.first(self.distill_samples)

    @property
    def own_windows(self) -> int:
        return int(self.own_samples * self.training_windows)

    def first(self, count: int) -> int:
        """How many windows a stage takes that asks for `count`."""
        return min(count or self.samples, self.samples)

    def updated(self, settings: Mapping[str, Any]) -> "Recipe":
        """A copy with some settings changed. Values may be text, as on a command line."""
        kinds = {setting.name: setting.type for setting in fields(self)}
        changes: dict[str, Any] = {}
        for key, value in settings.items():
            name = setting_name(key)
            if name in REMOVED:
                raise RecipeError(f"`{name}` is gone: {REMOVED[name]}.")
            if name not in kinds:
                close = difflib.get_close_matches(name, kinds, n=1)
                hint = f"Did you mean {close[0]}?" if close else f"There are: {', '.join(kinds)}."
                raise RecipeError(f"There is no setting {key!r}. {hint}")
            is_amount = name in _AMOUNTS
            changes[name] = _amount(name, value) if is_amount else _convert(value, kinds[name])
        return replace(self, **(NO_TRAINING if changes.get("tokens") == 0 else {}) | changes)


# What a budget of 0 tokens means when it is asked for, unless these are given too.
NO_TRAINING: dict[str, Any] = {"varied_windows": 0, "distill_epochs": 0}

# What became of the settings that earlier releases had.
REMOVED = {
    "stages": "above 1.6 bits, layers are now filtered signs. Leave it out, or give form=factors "
    "in place of stages=1",
    "rename_chance": "half of the rare tokens are swapped. Leave it out",
    "distill_optimizer": "the lean one does as well in less memory. Leave it out",
}
_AMOUNTS: dict[str, Callable[[Any], int]] = {"tokens": parse_count, "size": parse_size}


def names_of(*groups: Any) -> list[str]:
    return [setting.name for group in groups for setting in fields(group)]


def setting_name(key: str) -> str:
    return key.strip().lower().replace("-", "_")


def check_table_bits(bits: Any) -> float:
    if type(bits) not in (int, float) or not 2 <= bits <= MOST_ROW_BITS:
        raise RecipeError(
            f"table_bits must be a number from 2 to {MOST_ROW_BITS}, or 16 in `pack`, not {bits!r}."
        )
    return float(bits)


def _amount(name: str, value: Any) -> int:
    try:
        return _AMOUNTS[name](value)
    except ShamanQError as error:
        raise RecipeError(f"{name}: {error}") from None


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


def _check(setting: Field[Any], value: Any) -> None:
    name, kind = setting.name, setting.type
    if choices := get_args(kind):
        valid, wanted = value in choices, f"one of {', '.join(choices)}"
    elif kind is bool:
        valid, wanted = isinstance(value, bool), "true or false"
    else:
        lowest, highest = setting.metadata.get("range", (0, math.inf))
        valid = type(value) in (int, kind) and math.isfinite(value) and lowest <= value <= highest
        span = f"of {lowest} or more" if highest == math.inf else f"from {lowest} to {highest}"
        wanted = f"a {'whole ' if kind is int else ''}number {span}"
    if not valid:
        raise RecipeError(f"{name} must be {wanted}, not {value!r}.")
