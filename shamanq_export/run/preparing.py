"""From a request to the job of `quantize`. Whatever can be refused is refused here, before work."""

import shutil
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from shamanq_formats import ShamanQError
from shamanq_formats.sizes import format_size

from ..allocate.layers import Layers, planned_layers
from ..config.request import Request
from ..config.resolve import resolve
from ..config.settings import Recipe
from ..data.default_sources import synthetic_share_of
from ..data.sources import lasting_name
from ..methods import Method, method_for
from ..model import origin as origins
from ..model.checkpoint import has_weights
from ..model.forward_check import check_forward_pass
from ..model.origin import Origin
from ..model.teacher import Teacher
from ..model.tokenizer import check_tokenizer
from ..plan.deployment import runs_natively
from ..plan.dimensions import dimensions_of
from ..plan.file_size import result_size
from ..plan.planner import Plan, make_plan
from .context import Context
from .folder import RunFolder
from .job import Job
from .record import fit_settings, training_settings
from .text import read_text

_MOST_PARAMETERS_READ_IN_A_DRY_RUN = 5e9


def prepare_job(model: str, request: Request, context: Context) -> Job:
    """Return the job that quantizes `model`."""
    teacher = _open_teacher(model, context)
    job = _job_for(teacher, request, context)
    if _has_untied_head(teacher, context):
        context.progress.warn(
            f"{model} holds a head of its own, so it is kept beside the embedding."
        )
        teacher.config.tie_word_embeddings = False
        return _job_for(Teacher(teacher.origin, teacher.config), request, context.silenced())
    return job


def pin_revision(origin: Origin, context: Context) -> Origin:
    """Fix a Hub model's revision. A resumed run keeps its own, though the Hub may have a newer."""
    stored = context.stored_record()
    if stored and stored.teacher == origin.name:
        origin = replace(origin, revision=stored.revision)
    origins.load_config(origin)  # it has the better message for a name that is no model
    return replace(origin, revision=origins.revision_of(origin))


def checked_plan(
    teacher: Teacher,
    layers: Layers,
    recipe: Recipe,
    context: Context,
    *,
    synthetic_share: float,
    method: type[Method] | None,
) -> Plan:
    """Plan a run, and refuse one that the machine cannot hold. `tune` has no `method`.

    A dry run only warns about this machine, since the run may be meant for another.
    """
    options = context.options
    model = dimensions_of(teacher.config, teacher.structure, layers)
    plan = make_plan(
        model,
        recipe,
        context.machine,
        synthetic_share=synthetic_share,
        estimate=method.estimate if method else None,
    )
    wants_signs = recipe.training.distill_sign_rate and recipe.training_sequences and model.signs
    if not plan.fits_in_memory:
        message = f"{plan.describe_memory()} Use a larger machine"
        if recipe.budget.form != "filtered" or recipe.training_sequences:
            message += " or more GPUs, or the default recipe at 2 bits or more, without --tokens"
        if options.plan_for or not options.dry_run:
            raise ShamanQError(f"{message}.")
        context.progress.warn(f"{message}.")
    elif wants_signs and not plan.training.trains_signs:
        context.progress.warn(
            "The signs' optimizer does not fit in memory, so only the scales will be distilled "
            "(distill_sign_rate=0). More memory gives a better model."
        )
    plan = replace(plan, disk=plan.disk + result_size(teacher.structure, layers))
    if not options.dry_run:
        _check_disk(context.folder, plan)
    return plan


def _open_teacher(model: str, context: Context) -> Teacher:
    origin = pin_revision(Origin(model, context.options.trust_remote_code), context)
    config = origins.load_config(origin)
    is_new_run = context.stored_record() is None
    if is_new_run:
        origins.check_generation_config(origin, config)
    for change in origins.changes_to(origin):
        context.progress.warn(change)
    teacher = Teacher(origin, config)
    if not runs_natively(config):
        check_forward_pass(config, origin.trusted)
    if not origins.is_built_in(config):
        context.progress.warn(
            "A packed file holds no code, so `shamanq-run` cannot run this model. "
            "`load_transformers` can, once your program has registered the model's classes."
        )
    if is_new_run and not _has_only_config(teacher, context):
        check_tokenizer(origin, teacher.load_tokenizer())
    return teacher


def _has_only_config(teacher: Teacher, context: Context) -> bool:
    """Say whether this is a dry run that is to do without the tokenizer and the weights."""
    options = context.options
    return options.dry_run and not (options.sources or has_weights(Path(teacher.origin.name)))


def _job_for(teacher: Teacher, request: Request, context: Context) -> Job:
    options = context.options
    needs_assets = request.recipe.budget.size and not _has_only_config(teacher, context)
    resolution = resolve(request, teacher, teacher.load_assets() if needs_assets else None, context)
    recipe = resolution.recipe
    layers = planned_layers(teacher.structure, recipe)

    def plan_with(synthetic_share: float, context: Context) -> Plan:
        method = method_for(recipe)
        return checked_plan(
            teacher, layers, recipe, context, synthetic_share=synthetic_share, method=method
        )

    plan = plan_with(resolution.synthetic_share, context)
    sources: Sequence[str] = [lasting_name(source) for source in options.sources]
    calibration = None
    if sources or not options.dry_run:
        calibration = read_text(
            teacher,
            recipe,
            context,
            sources=sources,
            encoding=options.encoding,
            with_synthetic=resolution.synthetic_share > 0,
        )
    if calibration and not sources:  # the default sources that could really be read
        sources = calibration.sources
        plan = plan_with(synthetic_share_of(sources, recipe), context.silenced())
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
        kept=resolution.kept,
    )


def _has_untied_head(teacher: Teacher, context: Context) -> bool:
    """Open and check the checkpoint. Say whether it holds a head that its config calls tied.

    A dry run opens only a local checkpoint, and only a small one.
    """
    if context.options.dry_run:
        if not has_weights(Path(teacher.origin.name)):
            return False
        if teacher.structure.parameters > _MOST_PARAMETERS_READ_IN_A_DRY_RUN:
            context.progress.note("The weights are too large to read now, so they are unchecked.")
            return False
    teacher.hash_weights()
    return bool(teacher.structure.tied) and not teacher.load_original().config.tie_word_embeddings


def _check_disk(folder: RunFolder, plan: Plan) -> None:
    path = folder.path.resolve()
    existing = next(parent for parent in (path, *path.parents) if parent.exists())
    free = shutil.disk_usage(existing).free
    if not folder.is_begun() and free < plan.disk:
        raise ShamanQError(
            f"The run needs about {format_size(plan.disk)} of disk, and {existing} has "
            f"{format_size(free)} free. Choose another -o."
        )
