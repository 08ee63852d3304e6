"""All that we know of the run folders of earlier releases, so that they still open and go on.

Version 1 had one run.json with no checksum, one identity for the fit and the training together,
and kept no fit once it had finished. Version 2 could stack several fits in a layer, and stored the
embedding in tiers of bit planes. Both lack some of today's settings and statistics. Early folders
of version 3 lack the hashes of the teacher's smaller files, and the date of their chat templates.
"""

import hashlib
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import fields, replace
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import nn

from shamanq_formats import ShamanQError
from shamanq_formats.dtypes import Array
from shamanq_formats.manifest import Table
from shamanq_runtime.generation.sampling import Sampling

from ..config.settings import REMOVED, SETTING_NAMES, Recipe
from ..model.deferred import loaded
from ..model.origin import GENERATION_CONFIG, Model, portable
from ..model.provenance import bytes_of
from ..model.teacher import Teacher
from ..processes import ProcessGroup
from .record import (
    RUN_FORMAT,
    RUN_VERSION,
    SETTINGS_FILES,
    Record,
    differences,
    fit_settings,
    training_settings,
)
from .tensor_files import Tensors, load_json

if TYPE_CHECKING:
    from .folder import RunFolder

OLD_FILES = ("licence.json",)
OLD_FILE_PATTERNS = (
    r"training/version-1-checkpoint\.safetensors",
    r"work/(teacher|student|final-states|varied|blocks)/(\d+|complete)\.safetensors",
)

# How earlier releases behaved, where today there is a setting for it.
EARLIER_BEHAVIOUR: dict[str, Any] = {
    "balance": "columns",
    "retune_layers": True,
    "join_rows": False,
    "form": "factors",
    "self_text": "plain",
    "own_samples": 0.0,
    "source_tokens": 0,
    "admm_schedule": "plain",
    "corrected_target": False,
}

_VERSION_1_CHECKPOINT = "training/version-1-checkpoint"
_USUAL_DOUBT = 0.6
_GENERATION_KEYS = {"do_sample", "bos_token_id", "eos_token_id", "suppress_tokens", "bad_words_ids"}
_GENERATION_KEYS |= {field.name for field in fields(Sampling)}


def record_without_checksum(folder: Path, values: Mapping[str, Any]) -> Record | None:
    """Return the record of a version 1 folder from its run.json, or None if it is not one."""
    request = values.get("request")
    is_version_1 = values.get("format") == RUN_FORMAT and values.get("version") == 1
    if not (is_version_1 and isinstance(request, dict)):
        return None
    settings = {name: value for name, value in request.items() if name in SETTING_NAMES}
    hashes = {key: request[key] for key in request if key not in (*SETTING_NAMES, *REMOVED)}
    recipe = Recipe.from_flat(settings | EARLIER_BEHAVIOUR)
    return Record(
        version=1,
        fit=hashes | fit_settings(recipe),
        training=training_settings(recipe),
        recipe=recipe.flat(),
        licence=load_json(folder / "licence.json", checked=False) or {},
    )


def template_date_of(folder: Path) -> str:
    """Return the date of a run that records none: its templates printed the day that it began."""
    first_files = [folder / "text" / "source-0.safetensors", folder / "run.json"]
    began = min(path.stat().st_mtime for path in (*first_files, folder) if path.exists())
    return datetime.fromtimestamp(began).isoformat(timespec="seconds")


def edits_since_the_result(
    folder: "RunFolder", record: Record, wanted: Record, teacher: Teacher
) -> str:
    """Name what has changed of a teacher whose files the run did not hash, as its result shows."""
    if SETTINGS_FILES in record.fit or not wanted.fit.get(SETTINGS_FILES):
        return ""
    try:
        result = folder.read_result()
    except ShamanQError:
        return ""
    template = "chat_template.jinja"
    if result.assets.get(template) != teacher.load_assets().get(template):
        return f"the teacher's {template} has changed"
    packed = result.manifest.generation_config
    for key, value in teacher.read_generation_settings().items():
        if key in _GENERATION_KEYS and value is not None and packed.get(key) != value:
            return f"the teacher's {GENERATION_CONFIG} has changed"
    return ""


def with_later_settings(record: Record) -> Record:
    """Give a record the settings that did not exist yet, with the values of its own time."""
    record = replace(
        record,
        recipe=_without_removed(with_form(record.recipe)),
        fit=with_form(record.fit) if "bits" in record.fit else record.fit,
        training=_without_removed(record.training),
        kept=_without_removed(record.kept),
    )
    defaults = Recipe().flat()
    lacking = {
        name: EARLIER_BEHAVIOUR.get(name, default)
        for name, default in defaults.items()
        if name not in record.recipe
    }
    if not lacking:
        return record
    recipe = Recipe.from_flat(record.recipe | lacking)
    is_tuning = "student_sha256" in record.fit
    fit = recipe.text.model_dump() if is_tuning else fit_settings(recipe)
    kept = {
        name: [defaults[name], then] for name, then in lacking.items() if then != defaults[name]
    }
    return replace(
        record,
        fit=fit | record.fit,
        training=training_settings(recipe),
        recipe=recipe.flat(),
        kept=record.kept | kept,
    )


def with_form(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Replace version 2's `stages` by `form`. Blocks that were to be stacked fits get filtered."""
    if "stages" not in settings:
        return dict(settings)
    if settings["stages"] == 1:
        form = "factors"
    elif settings["bits"] >= 2:
        form = "filtered"
    else:
        form = "auto"
    return {name: value for name, value in settings.items() if name != "stages"} | {"form": form}


def settings_to_keep(
    record: Record, asked: Recipe, chosen: Collection[str]
) -> dict[str, list[Any]]:
    """Return `Record.kept` for a run that goes on: where its command now gives other values.

    `chosen` are the settings that today's release chose itself, from the model and the budget.
    """
    now = asked.flat()
    kept = {name: pair for name, pair in record.kept.items() if now[name] == pair[0]}
    if record.version > 2:
        # The bits that a size allows also depend on the libraries that write the tokenizer.
        has_same_size = "bits" in chosen and record.fit.get("size") == now["size"]
        if has_same_size and record.fit["bits"] != now["bits"]:
            kept["bits"] = [now["bits"], record.fit["bits"]]
        return kept
    names = [*chosen, *kept]
    if record.version == 1:
        names += [*EARLIER_BEHAVIOUR, "held_out_samples", "evaluations"]
        if record.recipe["distill_sign_rate"] == 0:
            names.append("distill_sign_rate")  # its planner wrote its choice into the recipe
    return {
        name: [now[name], record.recipe[name]] for name in names if now[name] != record.recipe[name]
    }


def matching_model_sha256(recorded: str, model: Model) -> str | None:
    """Return `recorded` if it is the hash that version 1 gave this model.

    That hash covers the config with its defaults, which change with transformers.
    """
    config = portable(model.config)
    config.pop("transformers_version", None)
    digest = hashlib.sha256(repr(sorted(config.items())).encode())
    for tensor in model.state_dict().values():
        digest.update(bytes_of(loaded(tensor)))
    return recorded if digest.hexdigest() == recorded else None


def as_source_run(record: Record, wanted: Record) -> Record:
    """Describe a run whose statistics are to be reused in today's terms.

    Version 1 kept its curvature whole, and its statistics depend on fewer settings.
    """
    if record.version > 1:
        return record
    later = {name: wanted.fit[name] for name in ("held_out_samples", "self_text")}
    whole_curvature = {"eigenvalues": 0, "fresh_input": False}
    return replace(record, fit=record.fit | later, recipe=record.recipe | whole_curvature)


def fixed_differences(record: Record, wanted: Record, *, is_finished: bool) -> str:
    """Say what differs among the settings that version 1 fixed, and that may change today."""
    if record.version > 1:
        return ""
    of_training = differences(record.training, wanted.training) if is_finished else ""
    return differences(record.fit, wanted.fit) or of_training


def refuse_forecast(record: Record | None) -> None:
    if record and record.version < RUN_VERSION:
        raise ShamanQError("An earlier release began the run in that folder. Choose another -o.")


def upgrade(folder: "RunFolder", record: Record, *, is_finished: bool) -> bool:
    """Move the files to where they belong today, and say whether the run can take a new record.

    A finished run of version 1 stays as it is. A stop in the middle does no harm, since the rest
    moves next time.
    """
    if record.version > 1:
        return True
    if is_finished:
        return False
    work = folder.path / "work"
    fit = folder.path / "fit"
    moves = {path: fit / f"block-{path.name}" for path in work.glob("blocks/[0-9]*")}
    moves[work / "probe"] = fit / "probe"
    moves[work / "distillation.safetensors"] = folder.file(_VERSION_1_CHECKPOINT)
    for source, target in moves.items():
        if source.exists():
            target.parent.mkdir(exist_ok=True)
            source.replace(target)
    for activations in ("teacher", "student", "final-states", "varied"):
        folder.discard(f"work/{activations}")
    return True


def restore_old_checkpoint(
    folder: "RunFolder", parameters: Sequence[nn.Parameter], group: ProcessGroup
) -> int:
    """Load version 1's checkpoint if the folder has one. Return the sequences that it trained.

    It numbered the parameters in this order. Its moments had another form, and are learnt again in
    a few steps.
    """
    if not group.on_rank_zero(lambda: folder.has(_VERSION_1_CHECKPOINT)):
        return 0
    state = folder.load(_VERSION_1_CHECKPOINT)
    for index, parameter in enumerate(parameters):
        value = state[f"{index}.value"]
        if hasattr(parameter, "to_local"):
            from torch.distributed.tensor import distribute_tensor

            sharded: Any = parameter
            value = distribute_tensor(value, sharded.device_mesh, sharded.placements)
        with torch.no_grad():
            parameter.copy_(value)
    return int(state["done"])


def median_kl_of(point: Mapping[str, Any] | None) -> float:
    """Return an evaluation's median KL, or infinity for none. Version 2 noted only the mean."""
    if point is None:
        return math.inf
    return float(point.get("median_kl") or point["held_out_kl"] or math.inf)


def with_later_statistics(statistics: Tensors, tables: Mapping[str, Table], head: str) -> Tensors:
    """Give neutral values to the embedding statistics that earlier releases did not gather."""
    neutral = {"occurrences": statistics["frequencies"], "doubt": torch.tensor(_USUAL_DOUBT)}
    for name, table in tables.items():
        if name != head and f"{name}.gradient" not in statistics:
            neutral[f"{name}.gradient"] = torch.eye(table.columns)
    return neutral | statistics


def can_score_again(statistics: Tensors) -> bool:
    """Say whether a run kept its teacher's held-out states. Those before version 3 did not."""
    return "held_out.ids" in statistics


def tiered_table(table: Table, parts: Mapping[str, Array]) -> Table | None:
    """Return the record of an embedding that version 2 stored in tiers, or None for any other."""
    if "row_bits" not in parts:
        return None
    row_bits = parts["row_bits"]
    tiers = tuple(np.bincount(row_bits)[1:].tolist())
    return Table(table.rows, table.columns, math.ceil(row_bits.mean()), tiers=tiers)


def _without_removed(values: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in values.items() if name not in REMOVED}
