"""The KL to expect of each size of file, from the measured costs and with no layer encoded."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from shamanq_formats import ShamanQError
from shamanq_formats.manifest import bits_per_weight
from shamanq_formats.sizes import format_size

from ..allocate.layers import Layers, allocate_by_cost, can_filter_every_layer
from ..allocate.settle import prepare_embeddings
from ..config.request import Request
from ..config.resolve import with_size
from ..config.settings import Recipe
from ..model.structure import Structure
from ..plan.file_size import size_by_bits
from ..trellis.embedding_size import expected_bits, sign_budget
from ..trellis.embeddings import PreparedEmbedding, as_candidates, rates_at
from ..trellis.sensitivity import StoredSensitivity
from ..trellis.simulation import Rates, second_order_kl, simulated_kls
from . import legacy, steps
from .context import Context
from .identity import with_checked_source
from .job import Job
from .preparing import prepare_job
from .record import MEASUREMENT_KEYS
from .runner import run_steps
from .workspace import Workspace

_NOMINAL_BITS = 3.0  # the measurements are the same for any budget of filtered signs
_AIMED_SHARE = 0.9  # of --max-kl
_FORECAST_BITS = (1.8, 2.0, 2.25, 2.5, 2.75, 3.0, 3.25, 3.5, 4.0, 4.5, 5.0, 5.5)


@dataclass(frozen=True, slots=True)
class Size:
    file_bytes: int  # to give as `size`
    bpw: float
    kl: float


@dataclass(frozen=True, slots=True)
class Forecast:
    sizes: list[Size]  # the smallest first

    def size_for(self, kl: float) -> int:
        """Return the smallest size from which `kl` or less is expected."""
        largest = self.sizes[-1]
        if kl < largest.kl:
            raise ShamanQError(
                f"No file is expected to reach so low a KL: {format_size(largest.file_bytes)} "
                f"gives about {largest.kl:.2g}. Raise --max-kl, or give --size."
            )
        quality = np.maximum.accumulate([-math.log(size.kl) for size in self.sizes])
        file_bytes = [size.file_bytes for size in self.sizes]
        return _rounded_up(np.interp(-math.log(kl), quality, file_bytes))


def forecast_for(model: str, request: Request, context: Context) -> Forecast:
    """Take a run through its measurements, and predict the KL of each size."""
    job = _job_of_a_forecast(model, request, context)
    workspace = run_steps(job, steps.OF_A_FORECAST, context)
    return context.group.on_rank_zero(lambda: Forecast(_predict_sizes(workspace)))


def _job_of_a_forecast(model: str, request: Request, context: Context) -> Job:
    job = prepare_job(model, _at_nominal_bits(request), context)
    if job.recipe.budget.form != "filtered" or job.recipe.budget.ranks != "kl":
        raise ShamanQError(
            "Only filtered signs under the KL allocator can be forecast. Use the default preset."
        )
    legacy.refuse_forecast(context.stored_record())
    # The folder's identity holds only what the measurements depend on, so any size can follow.
    measured = {key: value for key, value in job.fit.items() if key in MEASUREMENT_KEYS}
    job = replace(job, fit=measured, training={})
    return with_checked_source(job, steps.OF_A_FORECAST, context)


def prepare_job_for_kl(model: str, request: Request, max_kl: float, context: Context) -> Job:
    """Return the job of the smallest file that is forecast to stay within `max_kl`."""
    if request.settings.get("size") or "bits" in request.settings:
        raise ShamanQError("Give a size, bits or a largest KL, and only one of them.")
    if not 0 < max_kl < math.inf:
        raise ShamanQError(f"--max-kl must be a number above 0, not {max_kl}.")
    stored = context.stored_record()
    if stored and stored.fit.get("max_kl") == max_kl:
        size = stored.recipe["size"]
    elif context.options.dry_run:
        context.progress.note(
            f"The size follows from a forecast. This plan is for {_NOMINAL_BITS:g} bits."
        )
        return _job_of_a_forecast(model, request, context)
    else:
        size = forecast_for(model, request, context).size_for(max_kl * _AIMED_SHARE)
        context.progress.note(f"A file of {format_size(size)} is forecast to meet --max-kl.")
        context = context.silenced()
    job = prepare_job(model, request.with_settings(size=size), context)
    return replace(job, fit={**job.fit, "max_kl": max_kl})


def _at_nominal_bits(request: Request) -> Request:
    return request.with_settings(bits=_NOMINAL_BITS, size=0)


def _predict_sizes(workspace: Workspace) -> list[Size]:
    """Return each size with the KL to expect of it.

    The costs give a KL of second order, on the calibration text. Other text and large errors raise
    it by a factor, which differs between models and grows about linearly with that KL. So two
    sizes are simulated, and their factors are interpolated.
    """
    structure = workspace.structure
    costs = StoredSensitivity(workspace.folder).load_costs(workspace.layer_groups)
    embeddings = prepare_embeddings(workspace)
    all_costs = costs | {name: embedding.costs.tolist() for name, embedding in embeddings.items()}
    table_bits = workspace.recipe.budget.table_bits
    size_at = size_by_bits(table_bits, workspace.teacher, workspace.assets)

    sizes = []
    rates_of_each = []
    for file_bytes in sorted({_rounded_up(size_at(bits)) for bits in _FORECAST_BITS}):
        recipe = with_size(workspace.recipe, file_bytes, structure, size_at)
        if can_filter_every_layer(structure, recipe):
            layers, rates = _allocate(structure, recipe, costs, embeddings)
            bpw = bits_per_weight(layers.values())
            sizes.append(Size(file_bytes, bpw, second_order_kl(all_costs, rates)))
            rates_of_each.append(rates)

    simulated = len(sizes) // 2, 0  # the middle size and the smallest, in the order of rising KL
    kls = simulated_kls(workspace, embeddings, [rates_of_each[index] for index in simulated])
    second_order = np.array([sizes[index].kl for index in simulated])
    factors = kls / second_order
    return [
        replace(size, kl=size.kl * float(np.interp(size.kl, second_order, factors)))
        for size in sizes
    ]


def _allocate(
    structure: Structure,
    recipe: Recipe,
    costs: Mapping[str, Sequence[float]],
    embeddings: Mapping[str, PreparedEmbedding],
) -> tuple[Layers, Rates]:
    """Return the layers that a run of this recipe would get, and the rates of all its matrices."""
    bits = expected_bits(recipe.budget.table_bits, recipe.budget.bits)
    compete = not recipe.budget.table_bits
    embedding_bits = sum(sign_budget(table, bits) for table in structure.embeddings.values())
    layers, rates = allocate_by_cost(
        structure,
        recipe,
        costs=costs,
        finished={},
        embeddings=as_candidates(embeddings) if compete else {},
        embedding_bits=embedding_bits if compete else 0,
    )
    if not compete:
        rates = rates_at(embeddings, bits)
    rates |= {name: list(layer.filter.rates) for name, layer in layers.items() if layer.filter}
    return layers, rates


def _rounded_up(size: float) -> int:
    """Round up to three digits, as a person would write a size."""
    unit = 10 ** max(len(str(int(size))) - 3, 0)
    return int(math.ceil(size / unit) * unit)
