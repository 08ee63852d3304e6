"""The memory, time and disk that measuring and encoding take, one block at a time.

The factors' estimate builds on these, since its runs measure and encode too.
"""

from functools import partial

from shamanq_formats.sizes import ceil_div

from .. import step_names
from ..config.settings import Recipe
from ..plan.choices import FitChoice
from ..plan.duration import DISK_RATE, SOLVE_EFFICIENCY
from ..plan.memory import Need
from ..plan.planner import Costs, FitEstimate, first_that_fits, offloaded_choices
from .encoder import WEIGHTS_AT_ONCE

_EMBEDDING_TOKENS = 1 << 14  # that the embedding and head alone are measured on
_TEACHER_READS = 7  # its hash, three checks, the pass in both directions, and the held-out text
_SUM_TRAFFIC = 12  # bytes for each entry of a Hessian, when a sequence is added


def measured_samples(recipe: Recipe) -> int:
    """Return how many samples the sensitivity is measured on."""
    samples = recipe.sample_count(recipe.statistics.curvature_samples)
    if recipe.budget.needs_layer_sensitivity:
        return samples
    return min(samples, ceil_div(_EMBEDDING_TOKENS, recipe.text.seq_len))


def estimate_fit(costs: Costs) -> FitEstimate:
    """Each block is read only a few times, so the teacher always stays on disk."""
    need_of = partial(_need, costs)
    choice = first_that_fits(offloaded_choices(costs.machine), need_of, costs.machine)
    return FitEstimate(
        choice=choice,
        need=need_of(choice),
        seconds=step_seconds(costs, choice),
        lasting_disk=sensitivity_disk(costs),
        working_disk=states_disk(costs),
    )


def working_bytes(costs: Costs, choice: FitChoice) -> int:
    """Return the most device memory that measuring, encoding or scoring one block takes."""
    model, memory, recipe = costs.model, costs.memory, costs.recipe
    in_a_pass = 2 * memory.saved_by_a_block()
    if choice.offload:
        in_a_pass += memory.visiting_block()
    at_the_head = memory.logits(recipe.text.seq_len)
    if choice.embeddings_on_host:
        heads = 2 if recipe.budget.includes_embeddings else 1
        at_the_head += 4 * model.vocabulary * model.width * heads
    if not recipe.budget.needs_layer_sensitivity:
        return max(in_a_pass, at_the_head)

    hessians = model.hessian_bytes // model.blocks
    widest_hessian = max(shape.columns for shape in model.shapes) ** 2
    largest_matrix = max(shape.rows * shape.columns for shape in model.shapes)
    if memory.activation_bytes < 4:
        in_a_pass += widest_hessian // 4  # a strip's product, before it is added
    # H, its Cholesky factor and its strips; and a layer's weight with its squares.
    factoring = 10 * widest_hessian + 10 * largest_matrix
    batch = min(WEIGHTS_AT_ONCE.get(costs.machine.kind, 0), model.block_weights)
    encoding = hessians // 2 + 20 * max(batch, largest_matrix)
    held_hessians = hessians * max(model.looped_blocks, 1)
    return max(held_hessians + in_a_pass, at_the_head, factoring, encoding)


def step_seconds(costs: Costs, choice: FitChoice) -> dict[str, float]:
    model, duration, recipe = costs.model, costs.duration, costs.recipe
    processes = costs.machine.processes
    rates = costs.machine.rates
    seq_len = recipe.text.seq_len
    hessian_bytes = 0.0
    factoring_operations = 0.0
    if recipe.budget.needs_layer_sensitivity:
        hessian_bytes = model.hessian_bytes / processes
        factoring_operations = sum(shape.columns**3 for shape in model.shapes) / 2 / processes

    # An entry takes four bytes, and layers that share an input share their H.
    entries = hessian_bytes / 5
    summing = 2 * seq_len / (SOLVE_EFFICIENCY * rates.bf16) + _SUM_TRAFFIC / rates.bandwidth
    passes = 3 * duration.forward_pass(model.weights) + duration.head(model.vocabulary, products=2)
    # Each block writes and reads the states of a sample, and their gradients in FP32.
    state_bytes = 2 * (costs.machine.dtype.itemsize + 4) * seq_len * model.width * model.blocks
    for_each_sample = entries * summing + (passes + state_bytes / DISK_RATE) / processes
    reading = duration.reading_blocks(offloaded=choice.offload)
    measuring = (
        measured_samples(recipe) * for_each_sample * max(model.replayed_turns / model.blocks, 1)
        + duration.dense_algebra(factoring_operations)
        + hessian_bytes / 2 / DISK_RATE
        + recipe.text.held_out_samples * duration.forward_pass(model.weights)
        + _TEACHER_READS * reading
    )
    embedding_weights = model.other_parameters if recipe.budget.includes_embeddings else 0
    encoding = (model.filtered_weights / rates.encoding + reading) / processes
    return {
        step_names.SENSITIVITY: measuring,
        step_names.BITS: embedding_weights / rates.encoding,
        step_names.BLOCKS: encoding + hessian_bytes / DISK_RATE,
    }


def sensitivity_disk(costs: Costs) -> int:
    """Return the bytes of the stored LDL factors, which are FP16."""
    return costs.model.hessian_bytes // 2 if costs.recipe.budget.needs_layer_sensitivity else 0


def states_disk(costs: Costs) -> int:
    """Return the bytes of the hidden states that wait for the backward pass."""
    model = costs.model
    values = measured_samples(costs.recipe) * costs.recipe.text.seq_len * model.width
    if model.replayed_turns:  # each turn's outputs and their gradients, in FP32
        return 8 * model.replayed_turns * values
    return (model.blocks + 3) * costs.memory.activation_bytes * values


def _need(costs: Costs, choice: FitChoice) -> Need:
    one_block = 4 * costs.model.block_weights
    return costs.memory.beside_teacher(choice, device=working_bytes(costs, choice), host=one_block)
