"""Resolve a request, once, into a job. Whatever can be refused is refused here."""

import shutil
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from shamanq_formats import ShamanQError
from shamanq_formats.manifest import Layer
from shamanq_formats.sizes import format_size

from ..data.calibration import Calibration, read_calibration
from ..data.sources import SELF, HubError, split_weight
from ..data.windows import Corpus, window_length
from ..fitting.allocation import planned_layers, with_form_chosen
from ..models import teacher as teachers
from ..models.checkpoint import has_weights
from ..models.forward_check import check_forward_pass
from ..plan.deployment import runs_natively
from ..plan.dimensions import Dimensions, dimensions_of
from ..plan.file_size import result_size, size_by_bits, within_size
from ..plan.planner import Plan, make_plan
from ..progress import Silent
from ..recipe.presets import Request
from ..recipe.settings import Recipe
from ..runs.folder import WINDOWS, RunFolder
from ..runs.identity import fit_settings, training_settings
from ..runs.migration import settings_to_keep
from ..runs.text import lasting_name, stored_corpora
from .affordable import can_write_text, training_within_reach
from .default_text import DATA_SETS, SAMPLED_SHARES, read_default_text, with_fresh_windows
from .job import Context, Job, Teacher

_MOST_READ_IN_A_DRY_RUN = 5e9  # parameters


def resolve(model: str, request: Request, context: Context) -> Job:
    """Return the job that quantizes `model`."""
    teacher = _checked_teacher(model, context)
    job = _job_for(teacher, request, context)
    if _holds_a_head_of_its_own(teacher, context):
        context.progress.warn(
            f"{model} holds a head of its own, so it is kept beside the embedding."
        )
        teacher.config.tie_word_embeddings = False
        teacher = Teacher(teacher.origin, teacher.config)
        return _job_for(teacher, request, replace(context, progress=Silent()))
    return job


def pinned(origin: teachers.Origin, context: Context) -> teachers.Origin:
    """Name the revision. A run that goes on keeps its own, though the Hub may have a newer one."""
    if (stored := context.options.stored) and stored.teacher == origin.name:
        origin = replace(origin, revision=stored.revision)
    teachers.load_config(origin)  # it has the better message for a name that is no model
    return replace(origin, revision=teachers.revision_of(origin))


def checked_plan(
    teacher: Teacher,
    layers: Mapping[str, Layer],
    recipe: Recipe,
    sources: Sequence[str],
    context: Context,
    *,
    fits: bool,
) -> Plan:
    """Plan a run. A dry run only warns of this machine, since the run may be meant for another."""
    model = _dimensions(teacher, layers)
    plan = make_plan(model, recipe, context.machine, _sampled_share(recipe, sources), fits=fits)
    wants_signs = recipe.distill_sign_rate and recipe.training_windows and model.signs
    if shortfall := plan.shortfall(recipe):
        if context.options.plan_for or not context.options.dry_run:
            raise ShamanQError(shortfall)
        context.progress.warn(shortfall)
    elif wants_signs and not plan.training.trains_signs:
        context.progress.warn(
            "The signs' optimizer does not fit in memory, so only the scales will be distilled "
            "(distill_sign_rate=0). More memory gives a better model."
        )
    plan = replace(plan, disk=plan.disk + result_size(teacher.structure, layers))
    if not context.options.dry_run:
        _check_room(context.options.folder, plan)
    return plan


def read_text(
    teacher: Teacher,
    recipe: Recipe,
    sources: Sequence[str],
    encoding: str | None,
    context: Context,
    known: Mapping[str, Corpus],
    *,
    writes: bool = True,
) -> Calibration:
    """Read the sources, or the default ones, but for those that are `known` or stored."""
    options, progress, stored = context.options, context.progress, context.options.stored
    known = {**known, **(stored_corpora(options.folder) if stored else {})}

    def read(names: Sequence[str]) -> Calibration:
        tokenizer, rows = teacher.tokenizer, teacher.config.vocab_size
        try:
            return read_calibration(names, recipe, tokenizer, rows, encoding, progress, known)
        except HubError:
            needs_more = recipe.tokens or not (stored and options.folder.has(WINDOWS))
            if not stored or needs_more or (stored.sources and stored.sources != names):
                raise
        progress.warn(
            "The Hub does not serve the text, so the run goes on with the windows it has."
        )
        fit = stored.fit
        from_teacher, weights = fit["calibration_from_teacher"], fit.get("calibration_weights")
        return Calibration(recipe, [], from_teacher, fit["calibration_sha256"], weights or ())

    if sources:
        return read(sources)
    given = recipe, teacher.tokenizer, stored, progress, context.group
    return read_default_text(read, *given, writes=writes)


def _sampled_share(recipe: Recipe, sources: Sequence[str]) -> float:
    if not (weights := dict(map(split_weight, sources))):
        return SAMPLED_SHARES[recipe.default_text]
    return float(weights.get(SELF, 0) / sum(weights.values()))


def _dimensions(teacher: Teacher, layers: Mapping[str, Layer]) -> Dimensions:
    return dimensions_of(teacher.config, teacher.structure, list(layers.values()))


def _check_room(folder: RunFolder, plan: Plan) -> None:
    path = folder.path.resolve()
    existing = next(parent for parent in (path, *path.parents) if parent.exists())
    free = shutil.disk_usage(existing).free
    if not folder.is_begun() and free < plan.disk:
        raise ShamanQError(
            f"The run needs about {format_size(plan.disk)} of disk, and {existing} has "
            f"{format_size(free)} free. Choose another -o."
        )


def _checked_teacher(model: str, context: Context) -> Teacher:
    origin = pinned(teachers.Origin(model, context.options.trust_remote_code), context)
    config = teachers.load_config(origin)
    if not context.options.stored:
        teachers.check_generation_config(origin, config)
    for change in teachers.changes_to(origin):
        context.progress.warn(change)
    teacher = Teacher(origin, config)
    if not runs_natively(config):
        check_forward_pass(config, origin.trusted)
    if not teachers.is_built_in(config):
        context.progress.warn(
            "A packed file holds no code, so `shamanq-run` cannot run this model. "
            "`load_transformers` can, once your program has registered the model's classes."
        )
    if not (context.options.stored or _is_estimate(teacher, context)):
        teachers.check_tokenizer(origin, teacher.tokenizer)
    return teacher


def _is_estimate(teacher: Teacher, context: Context) -> bool:
    """Whether this is a dry run that has only the config."""
    options = context.options
    return options.dry_run and not (options.sources or has_weights(Path(teacher.origin.name)))


def _job_for(teacher: Teacher, request: Request, context: Context) -> Job:
    options = context.options
    recipe, kept = _recipe_for(teacher, request, context)
    layers, calibration = planned_layers(teacher.structure, recipe), None
    sources, model = [*map(lasting_name, options.sources)], _dimensions(teacher, layers)
    writes = bool(sources) or can_write_text(model, recipe, context)
    planned = sources if writes else DATA_SETS
    if request.leaves_the_training_open and not (options.stored and options.stored.training):
        shorter = training_within_reach(model, recipe, _sampled_share(recipe, planned), context)
        kept |= {name: [getattr(recipe, name), value] for name, value in shorter.items()}
        recipe = replace(recipe, **shorter)
    plan = checked_plan(teacher, layers, recipe, planned, context, fits=True)
    if sources or not options.dry_run:
        calibration = read_text(
            teacher, recipe, sources, options.encoding, context, {}, writes=writes
        )
    if calibration and not sources:
        sources, quiet = calibration.sources, replace(context, progress=Silent())
        plan = checked_plan(teacher, layers, recipe, sources, quiet, fits=True)
    return Job(
        teacher=teacher,
        recipe=recipe,
        layers=layers,
        plan=plan,
        calibration=calibration,
        sources=sources,
        encoding=options.encoding,
        fit=fit_settings(recipe),
        training=training_settings(recipe),
        kept=kept,
    )


def _recipe_for(
    teacher: Teacher, request: Request, context: Context
) -> tuple[Recipe, dict[str, list[Any]]]:
    """Return the recipe, and the settings that an earlier release's run keeps in it."""
    recipe, chosen, structure = request.recipe, {"form", "ranks"}, teacher.structure
    if recipe.size:
        assets = None if _is_estimate(teacher, context) else teacher.assets
        recipe = within_size(
            recipe, structure, size_by_bits(recipe, structure, teacher.config, assets)
        )
        chosen |= {"bits", "table_bits"}
    recipe = with_form_chosen(recipe, structure)
    if recipe.form == "filtered":
        layers = structure.layers.values()
        inputs = max(layer.shape.columns * layer.shape.copies // layer.chosen for layer in layers)
        defaults = request.defaults_for_filtered_signs(inputs)
        chosen.add("seq_len")
    else:
        defaults = request.defaults_for_factors()
    recipe, chosen = replace(recipe, **defaults), chosen | set(defaults)
    length = window_length(recipe.seq_len, teacher.config, recipe.usual_seq_len)
    recipe = replace(recipe, seq_len=length)
    if not context.options.sources:
        recipe = with_fresh_windows(recipe)
    stored = context.options.stored
    kept = settings_to_keep(stored, recipe, chosen - set(request.settings)) if stored else {}
    return replace(recipe, **{name: value for name, (_, value) in kept.items()}), kept


def _holds_a_head_of_its_own(teacher: Teacher, context: Context) -> bool:
    """Open the checkpoint, which may hold a head that the config calls tied.

    A dry run opens only one that is here, and reads a small one through, to meet its faults too.
    """
    if context.options.dry_run:
        if not has_weights(Path(teacher.origin.name)):
            return False
        if teacher.structure.parameters > _MOST_READ_IN_A_DRY_RUN:
            context.progress.note("The weights are too large to read now, so they are unchecked.")
            return False
    _ = teacher.sha256
    return bool(teacher.structure.tied) and not teacher.model.config.tie_word_embeddings
