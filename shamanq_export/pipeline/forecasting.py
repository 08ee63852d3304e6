"""The KL to expect of each size of file, from the measured costs, with no layer encoded."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from shamanq_formats import ShamanQError
from shamanq_formats.manifest import bits_per_weight
from shamanq_formats.sizes import format_size

from ..fitting import tables
from ..fitting.allocation import allocate_by_kl, expected_table_bits, table_budget, with_form_chosen
from ..fitting.fit import Fit
from ..fitting.simulation import Rates, simulated_kls
from ..method.codes import error_by_rate
from ..plan.file_size import size_by_bits, within_size
from ..progress import Silent
from ..recipe.presets import Request
from ..runs.folder import RunFolder
from ..runs.identity import CURVATURE_KEYS
from ..runs.record import RUN_VERSION
from . import steps
from .job import Context, Job
from .resolving import resolve
from .runner import run

_NOMINAL = 3.0  # the measurements are the same for any budget of filtered signs
_MARGIN = 0.9  # of a largest KL, that is aimed at
_BITS = (1.8, 2.0, 2.25, 2.5, 2.75, 3.0, 3.25, 3.5, 4.0, 4.5, 5.0, 5.5)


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
        if kl < (last := self.sizes[-1]).kl:
            raise ShamanQError(
                f"No file is expected to reach so low a KL: {format_size(last.file_bytes)} gives "
                f"about {last.kl:.2g}. Raise --max-kl, or give --size."
            )
        falling = np.maximum.accumulate([-math.log(size.kl) for size in self.sizes])
        return _rounded_up(np.interp(-math.log(kl), falling, [s.file_bytes for s in self.sizes]))


def forecast_for(
    model: str, request: Request, context: Context, donor: RunFolder | None
) -> Forecast:
    """Take a run through its measurements, and price each size."""
    job = resolve(model, _at_nominal_bits(request), context)
    if job.recipe.form != "filtered" or job.recipe.ranks != "kl":
        raise ShamanQError(
            "Only filtered signs under the KL allocator can be forecast. Use the default preset."
        )
    if (stored := context.options.stored) and stored.version < RUN_VERSION:
        raise ShamanQError("An earlier release began the run in that folder. Choose another -o.")
    measured = {key: value for key, value in job.fit.items() if key in CURVATURE_KEYS}
    job = replace(job, fit=measured, training={}, donor=donor)
    steps.check_donor(job, context)
    fit = run(job, steps.QUANTIZE, steps.SENSITIVITY, context).fit
    return context.group.on_rank_zero(lambda: Forecast(_priced(job, fit)))


def resolve_for_kl(
    model: str, request: Request, max_kl: float, context: Context, donor: RunFolder | None
) -> Job:
    """Return the job of the smallest file that is forecast to stay within `max_kl`."""
    if request.settings.get("size") or "bits" in request.settings:
        raise ShamanQError("Give a size, bits or a largest KL, and only one of them.")
    if not 0 < max_kl < math.inf:
        raise ShamanQError(f"--max-kl must be a number above 0, not {max_kl}.")
    if context.options.dry_run:
        context.progress.note(
            f"The size follows from a forecast. This plan is for {_NOMINAL:g} bits."
        )
        return resolve(model, _at_nominal_bits(request), context)
    if (stored := context.options.stored) and stored.fit.get("max_kl") == max_kl:
        size = stored.recipe["size"]
    else:
        size = forecast_for(model, request, context, donor).size_for(max_kl * _MARGIN)
        context.progress.note(f"A file of {format_size(size)} is forecast to meet --max-kl.")
        context = replace(context, progress=Silent())
    job = resolve(model, Request(request.preset, {**request.settings, "size": size}), context)
    return replace(job, fit={**job.fit, "max_kl": max_kl})


def _at_nominal_bits(request: Request) -> Request:
    return Request(request.preset, {**request.settings, "bits": _NOMINAL, "size": 0})


def _priced(job: Job, fit: Fit) -> list[Size]:
    """Return each size with the KL to expect of it.

    The costs give a KL of second order, on the calibration text. Other text and large errors raise
    it by a factor, which differs between models and grows about linearly with that KL. So two
    sizes are simulated, and their factors are interpolated.
    """
    structure, costs, prepared = fit.structure, fit.costs(), fit.prepared_tables()
    found, files = [], []
    size_at = size_by_bits(job.recipe, structure, job.teacher.config, fit.assets)
    joint = {} if job.recipe.table_bits else {n: tables.demand_of(t) for n, t in prepared.items()}
    every = costs | {name: table.costs.tolist() for name, table in prepared.items()}
    for size in sorted({_rounded_up(size_at(bits)) for bits in _BITS}):
        recipe = within_size(replace(job.recipe, size=size), structure, size_at)
        if with_form_chosen(replace(recipe, form="auto"), structure).form != "filtered":
            continue
        spare = table_budget(structure, recipe) if joint else 0
        layers, rates = allocate_by_kl(structure, recipe, costs, {}, joint, spare)
        rates = rates or tables.rates_at(prepared, expected_table_bits(recipe))
        rates |= {name: [*layer.filter.rates] for name, layer in layers.items() if layer.filter}
        found.append(Size(size, bits_per_weight(layers.values()), _quadratic_kl(every, rates)))
        files.append(rates)
    chosen = len(found) // 2, 0
    kls = simulated_kls(fit, prepared, [files[row] for row in chosen])
    quadratic = np.array([found[row].kl for row in chosen])
    return [replace(s, kl=s.kl * float(np.interp(s.kl, quadratic, kls / quadratic))) for s in found]


def _quadratic_kl(costs: Mapping[str, Sequence[float]], rates: Rates) -> float:
    pairs = (pair for name in rates for pair in zip(costs[name], rates[name], strict=True))
    return max(sum(cost * error_by_rate()[rate] for cost, rate in pairs), 1e-12)


def _rounded_up(size: float) -> int:
    """To three digits, as a person would write it."""
    unit = 10 ** max(len(str(int(size))) - 3, 0)
    return int(math.ceil(size / unit) * unit)
