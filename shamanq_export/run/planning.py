"""Plan a job on its machine, and refuse one that the machine cannot hold."""

import shutil
from dataclasses import replace

from shamanq_formats import ShamanQError
from shamanq_formats.sizes import format_size

from ..allocate.layers import Layers
from ..config.settings import Recipe
from ..methods import Method
from ..model.teacher import Teacher
from ..plan.dimensions import dimensions_of
from ..plan.file_size import result_size
from ..plan.machine import Machine
from ..plan.planner import Plan, make_plan
from .advice import Advisor
from .context import Context
from .folder import RunFolder


def plan_on(
    machine: Machine,
    *,
    teacher: Teacher,
    layers: Layers,
    recipe: Recipe,
    synthetic_share: float,
    method: type[Method] | None,
) -> Plan:
    """`tune` has no `method`."""
    plan = make_plan(
        dimensions_of(teacher.config, teacher.structure, layers),
        recipe,
        machine,
        synthetic_share=synthetic_share,
        estimate=method.estimate if method else None,
    )
    return replace(plan, disk=plan.disk + result_size(teacher.structure, layers))


def check_plan(plan: Plan, layers: Layers, advisor: Advisor, context: Context) -> None:
    """Refuse a plan that takes more memory or disk than there is.

    A dry run that names no folder, cap or machine may be meant for another one, and only warns.
    """
    options = context.options
    recipe = advisor.recipe
    has_signs = any(layer.rank for layer in layers.values())
    wants_signs = has_signs and recipe.training.distill_sign_rate and recipe.training_sequences
    if not plan.fits_in_memory:
        message = f"{plan.describe_memory()} {advisor.ways_to_fit(plan)}"
        if options.output or options.max_memory or options.plan_for:
            raise ShamanQError(message)
        context.progress.warn(f"This machine would refuse the run. {message}")
    elif wants_signs and not plan.training.trains_signs:
        context.progress.warn(
            "The signs' optimizer does not fit in memory, so only the scales will be distilled "
            "(distill_sign_rate=0). More memory gives a better model."
        )
    if options.output and not options.plan_for:
        _check_disk(context.folder, plan)


def _check_disk(folder: RunFolder, plan: Plan) -> None:
    path = folder.path.resolve()
    existing = next(parent for parent in (path, *path.parents) if parent.exists())
    free = shutil.disk_usage(existing).free
    if not folder.is_begun() and free < plan.disk:
        raise ShamanQError(
            f"The run needs about {format_size(plan.disk)} of disk, and {existing} has "
            f"{format_size(free)} free. Choose another -o."
        )
