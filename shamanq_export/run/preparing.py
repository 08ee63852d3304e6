"""From a request to the job of `quantize`. Whatever can be refused is refused here, before work.

A dry run goes the same way, so it refuses the same. It only reads less: no weight, and the text
only if the tokenizer is at hand.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from shamanq_formats import ShamanQError

from ..allocate.layers import planned_layers
from ..config.request import Request
from ..config.resolve import Resolution, resolve
from ..config.settings import SETTING_NAMES
from ..data.calibration import Calibration, reader_for
from ..data.default_sources import synthetic_share_of
from ..data.sources import SELF, lasting_name, names_a_data_set, split_weight
from ..methods import method_for
from ..model import origin as origins
from ..model.checkpoint import has_weights
from ..model.forward_check import check_forward_pass
from ..model.loading import load_model
from ..model.origin import Origin
from ..model.teacher import Teacher
from ..model.tokenizer import check_tokenizer, has_tokenizer, tokenizer_origin
from ..plan.deployment import check_file_would_load, runs_natively
from ..plan.machine import Machine
from ..plan.planner import Plan
from .advice import Advisor
from .context import Context
from .job import Job
from .locking import check_place
from .planning import check_plan, plan_on
from .record import fit_settings, training_settings
from .text import read_text


def prepare_job(model: str, request: Request, context: Context) -> Job:
    """Return the job that quantizes `model`."""
    check_place(context)
    teacher = _open_teacher(model, context)
    job = _job_for(teacher, request, context)
    if _has_untied_head(teacher, context):
        context.progress.warn(
            f"{model} holds a head of its own, so it is kept beside the embedding."
        )
        teacher.untie_head()
        return _job_for(teacher, request, context.silenced())
    return job


def pin_revision(origin: Origin, context: Context) -> Origin:
    """Fix a Hub model's revision. A resumed run keeps its own, though the Hub may have a newer."""
    earlier = context.earlier_record()
    if earlier and earlier.teacher == origin.name:
        origin = replace(origin, revision=earlier.revision)
    origins.load_config(origin)  # it has the better message for a name that is no model
    return replace(origin, revision=origins.revision_of(origin))


def _open_teacher(model: str, context: Context) -> Teacher:
    origin = pin_revision(Origin(model, context.options.trust_remote_code), context)
    teacher = Teacher(origin, template_date=context.template_date())
    is_new_run = context.stored_record() is None
    if is_new_run:
        origins.check_generation_config(origin, teacher.read_generation_settings())
    for change in origins.changes_to(origin):
        context.progress.warn(change)
    if not runs_natively(teacher.config):
        turns = check_forward_pass(teacher.config, origin.trusted)
        teacher.structure = replace(teacher.structure, replayed_turns=turns)
    if not origins.is_built_in(teacher.config):
        context.progress.warn(
            "A packed file holds no code, so `shamanq-run` cannot run this model. "
            "`load_transformers` can, once your program has registered the model's classes."
        )
    if is_new_run and _reads_tokenizer(teacher, context):
        check_tokenizer(origin, teacher.load_tokenizer())
    return teacher


def _reads_tokenizer(teacher: Teacher, context: Context) -> bool:
    """A dry run does without the tokenizer of a bare config, and fetches one only to count text."""
    options = context.options
    if not options.dry_run:
        return True
    folder = Path(tokenizer_origin(teacher.origin).name)
    if folder.is_dir():
        return has_tokenizer(folder) or has_weights(folder)
    return any(split_weight(source)[0] != SELF for source in options.sources)


def _job_for(teacher: Teacher, request: Request, context: Context) -> Job:
    assets = teacher.load_assets() if _reads_tokenizer(teacher, context) else None
    resolution = resolve(request, teacher, assets, context)
    recipe = resolution.recipe
    if teacher.structure.replayed_turns and recipe.budget.form != "filtered":
        raise ShamanQError(
            f"The blocks of {teacher.origin.name} repeat, or pass more than hidden states to each "
            "other, so its layers can only be filtered signs. Give --bits 2 or more."
        )
    layers = planned_layers(teacher.structure, recipe)
    check_file_would_load(teacher, layers, assets or {})

    def would_fit(changes: Mapping[str, Any], machine: Machine) -> bool:
        try:
            trial = resolve(request.with_settings(**changes), teacher, assets, context.on(machine))
        except ShamanQError:
            return False
        return _planner(teacher, trial)(machine).fits_in_memory

    advisor = Advisor(
        recipe=recipe, machine=context.machine, would_fit=would_fit, can_change_the_fit=True
    )
    planner = _planner(teacher, resolution)
    check_plan(planner(context.machine), layers, advisor, context)
    if shortened := resolution.shortened_training:
        ways = advisor.ways_to_train(shortened.usual_tokens)
        context.progress.warn(f"{shortened.cause} That costs much quality at so few bits. {ways}")

    sources: Sequence[str] = [lasting_name(source) for source in context.options.sources]
    calibration = _calibration(teacher, resolution, sources, context)
    if calibration and not sources:  # the default sources that could really be read
        sources = calibration.sources
        share = synthetic_share_of(sources, recipe)
        planner = _planner(teacher, replace(resolution, synthetic_share=share))
        check_plan(planner(context.machine), layers, advisor, context.silenced())
    return Job(
        teacher=teacher,
        recipe=recipe,
        layers=layers,
        planner=planner,
        plan=planner(context.machine),
        calibration=calibration,
        sources=sources,
        encoding=context.options.encoding,
        fit=fit_settings(recipe),
        training=training_settings(recipe),
        kept=resolution.kept,
        open_settings=frozenset(SETTING_NAMES) - request.settings.keys(),
        source_run=context.source_run,
    )


def _planner(teacher: Teacher, resolution: Resolution) -> Callable[[Machine], Plan]:
    recipe = resolution.recipe
    return partial(
        plan_on,
        teacher=teacher,
        layers=planned_layers(teacher.structure, recipe),
        recipe=recipe,
        synthetic_share=resolution.synthetic_share,
        method=method_for(recipe),
    )


def _calibration(
    teacher: Teacher, resolution: Resolution, sources: Sequence[str], context: Context
) -> Calibration | None:
    """Read the text. A dry run reads only sources that the user names."""
    options = context.options
    recipe = resolution.recipe
    if not _reads_tokenizer(teacher, context):
        reader = reader_for(recipe, options.encoding, context.progress)
        for name, _ in map(split_weight, sources):
            if name != SELF and not names_a_data_set(name):
                reader.documents(name)  # it opens the source, and reads the first document
        return None
    is_only_synthetic = recipe.sources.default_text == SELF
    if options.dry_run and not (sources or is_only_synthetic):
        return None
    return read_text(
        teacher,
        recipe,
        context,
        sources=sources,
        encoding=options.encoding,
        with_synthetic=resolution.synthetic_share > 0,
    )


def _has_untied_head(teacher: Teacher, context: Context) -> bool:
    """Open and check the checkpoint. Say whether it holds a head that its config calls tied.

    A dry run checks only the names and shapes of local safetensors files, from their headers.
    """
    if context.options.dry_run:
        base, _ = origins.base_and_adapter(teacher.origin)
        _, adapter = origins.base_and_adapter(base)
        if adapter or not any(Path(base.name).glob("model*.safetensors")):
            return False
        model = load_model(base, deferred=True)
    else:
        teacher.hash_weights()
        model = teacher.load_original()
    return bool(teacher.structure.tied) and not model.config.tie_word_embeddings
