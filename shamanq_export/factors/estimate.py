"""The memory, time and disk that the paper's method takes, beyond what the trellis method does."""

import math
from dataclasses import replace

from .. import step_names
from ..model.shape import Shape
from ..plan.choices import FitChoice
from ..plan.duration import OPTIMIZER_TRAFFIC
from ..plan.memory import Need
from ..plan.planner import Costs, FitEstimate
from ..trellis import estimate as trellis
from .layer_fit import solving_bytes
from .statistics import gathering_bytes, stored_forms

# An eigensystem takes so many times d³ operations. A GPU does this far below its usual rate.
_EIGH_OPERATIONS_ON_A_CPU = 12
_EIGH_OPERATIONS_ELSEWHERE = 400
_ADMM_TRAFFIC = 200  # bytes for each sign, in one iteration
_BISECTIONS = 40


def estimate_fit(costs: Costs) -> FitEstimate:
    """Choose the fastest placement that fits, or else the smallest.

    The curvature takes many passes through the teacher, so it pays to keep that on the device.
    """
    placements = [FitChoice(), FitChoice(recompute=True), FitChoice(offload=True)]
    choices = [_with_largest_budget(costs, choice) for choice in placements]
    fitting = [choice for choice in choices if _need(costs, choice).fits(costs.machine)]
    if fitting:
        choice = min(fitting, key=lambda choice: sum(_step_seconds(costs, choice).values()))
    else:
        choice = min(choices, key=lambda choice: _need(costs, choice).device)
    return FitEstimate(
        choice=choice,
        need=_need(costs, choice),
        seconds=_step_seconds(costs, choice),
        lasting_disk=_curvature_disk(costs) + trellis.sensitivity_disk(costs),
        working_disk=max(_reconstruction_disk(costs), trellis.states_disk(costs)),
    )


def _with_largest_budget(costs: Costs, choice: FitChoice) -> FitChoice:
    """Gather as much curvature at once as there is memory for, and at least one layer's."""
    sizes = [gathering_bytes(shape, costs.recipe) for shape in costs.model.shapes]
    low = max(sizes)
    high = max(sizes) + sum(sizes) // costs.machine.processes
    for _ in range(_BISECTIONS):
        middle = (low + high + 1) // 2
        if _need(costs, replace(choice, statistics_budget=middle)).fits(costs.machine):
            low = middle
        else:
            high = max(low, middle - 1)
    return replace(choice, statistics_budget=low)


def _need(costs: Costs, choice: FitChoice) -> Need:
    model, memory, recipe = costs.model, costs.memory, costs.recipe
    one_block = 4 * model.block_weights
    largest_curvature = max(gathering_bytes(shape, recipe) for shape in model.shapes)

    gathering = memory.backward_pass(1, recompute=choice.recompute or choice.offload)
    gathering += choice.statistics_budget + 2 * largest_curvature
    if choice.offload:
        gathering += memory.visiting_block()
    solving = 2 * largest_curvature + max(map(solving_bytes, model.shapes))
    tuned_values = max(model.signs, model.weights) if recipe.tuning.fp_epochs else model.signs
    tuning = memory.saved_by_a_block() + 16 * tuned_values // model.blocks
    device = max(trellis.working_bytes(costs, choice), gathering, one_block + max(solving, tuning))
    host = largest_curvature + 2 * one_block

    if recipe.solver.refreshes:  # a refresh runs through the finished blocks too, in FP32
        finished = 4 * (model.signs + model.dense_weights)
        if choice.offload and costs.machine.host_memory is not None:
            host += finished
        else:
            device += finished
    return memory.beside_teacher(choice, device=device, host=host)


def _step_seconds(costs: Costs, choice: FitChoice) -> dict[str, float]:
    recipe = costs.recipe
    shared = trellis.step_seconds(costs, choice)
    first_measurement, refresh = _curvature_seconds(costs, choice)
    probing = 0.0
    if recipe.budget.ranks == "measured":
        probing = _admm_seconds(costs, 3 * recipe.budget.probe_iterations) / costs.machine.processes
    # On average, a refresh covers half of the layers.
    blocks = _reconstruction_seconds(costs) + recipe.solver.refreshes * refresh / 2
    return {
        step_names.SENSITIVITY: shared[step_names.SENSITIVITY],
        step_names.CURVATURE: first_measurement,
        step_names.BITS: shared[step_names.BITS] + probing,
        step_names.BLOCKS: shared[step_names.BLOCKS] + blocks,
    }


def _curvature_seconds(costs: Costs, choice: FitChoice) -> tuple[float, float]:
    """Return the seconds of the teacher's measurement, and of one refresh of all layers."""
    model, duration, recipe = costs.model, costs.duration, costs.recipe
    processes = costs.machine.processes
    passes = recipe.statistics.curvature_passes
    samples = recipe.sample_count(recipe.statistics.curvature_samples)
    total_bytes = sum(gathering_bytes(shape, recipe) for shape in model.shapes)
    layer_sets = math.ceil(total_bytes / processes / choice.statistics_budget)

    forward_passes = 3 if choice.recompute or choice.offload else 2
    through_the_model = (
        forward_passes * duration.forward_pass(model.weights)
        + 2 * duration.reading_blocks(offloaded=choice.offload)
        + duration.head(model.vocabulary, products=2)
    )
    squares = 0.0
    cubes = 0.0
    if recipe.statistics.curvature != "diagonal":
        squares = sum(shape.rows**2 + shape.columns**2 for shape in model.shapes) / processes
        cubes = sum(shape.rows**3 + shape.columns**3 for shape in model.shapes) / processes
    one_product = duration.dense_algebra(2 * recipe.text.seq_len * squares)
    inverting = duration.dense_algebra(2 * cubes)

    # Each pass has a product for its sums, and each later pass another for its weights.
    products: float = 2 * passes - 1
    if "a" not in stored_forms(recipe):  # the last pass then leaves out A's half
        products -= 0.5 if passes == 1 else 1
    first = samples * (passes * layer_sets * through_the_model + products * one_product)
    refresh = samples * (layer_sets * through_the_model + 2 * one_product)
    return first + (passes - 1) * inverting, refresh + inverting


def _reconstruction_seconds(costs: Costs) -> float:
    model, duration, recipe = costs.model, costs.duration, costs.recipe
    processes = costs.machine.processes
    samples = recipe.sample_count(recipe.tuning.block_samples)
    rounds = len(model.shapes) / model.blocks if recipe.tuning.schedule == "per_layer" else 1
    epochs = rounds * (recipe.tuning.fp_epochs + recipe.tuning.block_epochs)
    student_pass = duration.forward_pass(model.signs + model.dense_weights)
    teacher_pass = duration.forward_pass(model.weights)

    tuning = (2 if rounds == 1 else 1) * student_pass + teacher_pass
    tuning += OPTIMIZER_TRAFFIC * model.signs / rounds / costs.machine.rates.bandwidth
    advancing = student_pass + teacher_pass
    fresh_inputs = 0.0
    if recipe.solver.fresh_input:
        is_dense = recipe.statistics.curvature != "diagonal"
        squares = sum(shape.columns**2 for shape in model.shapes) if is_dense else 0
        for_each_sample = 2 * student_pass + duration.dense_algebra(
            2 * recipe.text.seq_len * squares
        )
        fresh_inputs = for_each_sample * min(
            samples, recipe.sample_count(recipe.solver.fresh_samples)
        )
    # Only layers that share an input can be fitted at the same time.
    parallel_fits = min(processes, 1.5) if rounds == 1 else 1
    fits = _admm_seconds(costs, recipe.solver.admm_iterations) / parallel_fits
    return samples * (epochs * tuning + advancing) / processes + fresh_inputs + fits


def _admm_seconds(costs: Costs, iterations: int) -> float:
    operations = sum(
        _admm_operations(costs, shape, layer.stage_rank, iterations)
        for shape, layer in zip(costs.model.shapes, costs.model.layers, strict=True)
        if not layer.filter
    )
    return costs.duration.dense_algebra(operations)


def _admm_operations(costs: Costs, shape: Shape, rank: int, iterations: int) -> float:
    """Count one layer's fit as the number of FP32 operations that would take as long."""
    rates = costs.machine.rates
    eigenvalues = costs.recipe.solver.eigenvalues
    sizes = shape.rows, shape.columns
    if costs.recipe.statistics.curvature == "diagonal":
        kept = [0, 0]
        eigh = 0
    else:
        kept = [min(eigenvalues or size, size) for size in sizes]
        is_cpu = costs.machine.kind == "cpu"
        eigh = _EIGH_OPERATIONS_ON_A_CPU if is_cpu else _EIGH_OPERATIONS_ELSEWHERE
    eigenvector_entries = shape.rows * kept[0] + shape.columns * kept[1]
    rotations = (6 if eigenvalues else 4) * eigenvector_entries
    products = rank * (4 * math.prod(sizes) + 6 * rank * sum(sizes) + rotations)
    traffic = _ADMM_TRAFFIC * rank * sum(sizes)
    iteration = (
        products / rates.bf16 + traffic / rates.bandwidth
    ) * rates.fp32 + 2 * eigh * rank**3
    return shape.copies * (iterations * iteration + eigh * sum(count**3 for count in kept))


def _curvature_disk(costs: Costs) -> int:
    """Return the bytes of one stored measurement of all layers."""
    total = 0
    for letter, form in stored_forms(costs.recipe).items():
        for shape in costs.model.shapes:
            size = shape.columns if letter == "a" else shape.rows
            if costs.recipe.statistics.curvature == "diagonal":
                total += 4 * size
            else:
                total += 4 * size * (min(form.count_kept, size) if form else size)
    return total


def _reconstruction_disk(costs: Costs) -> int:
    model, recipe = costs.model, costs.recipe
    seq_len = recipe.text.seq_len
    refreshes = _curvature_disk(costs) * recipe.solver.refreshes // 2
    streams = 2 * recipe.sample_count(recipe.tuning.block_samples) * 4 * seq_len * model.width
    layer_outputs = sum(shape.rows for shape in model.shapes) // model.blocks
    teacher_outputs = 4 * seq_len * layer_outputs * recipe.sample_count(recipe.solver.fresh_samples)
    checkpoint = 8 * max(model.weights, model.signs) // model.blocks
    return refreshes + streams + teacher_outputs + checkpoint
