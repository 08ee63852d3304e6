"""How long a run's work takes, from counts of operations and the machine's rates.

This module has the pieces, and the steps that both methods share. Each method's estimate.py adds
its own. Every result is in seconds.
"""

import math
from dataclasses import dataclass

from ..config.settings import Recipe
from .choices import FitChoice, TrainingChoice
from .dimensions import Dimensions
from .machine import Machine

# Shares of a large matrix product's rate. Those of a CPU were measured on distilgpt2.
_PASS_EFFICIENCY = 0.55  # in a pass through the model, with its norms, attention and activations
SOLVE_EFFICIENCY = 0.75

# Bytes a second.
DISK_RATE = 500e6
_PAGE_CACHE_RATE = 4e9
_HOST_TO_DEVICE_RATE = 6e9  # through a pinned buffer
_DEVICE_TO_DEVICE_RATE = 50e9
_HOST_BANDWIDTH = 30e9

# Bytes of memory traffic for each item.
OPTIMIZER_TRAFFIC = 60  # for each sign in one step, with the taking of the sign
_LOGIT_TRAFFIC = 40

_EXPANSION_RATE = 40e6  # weights a second that the host expands from filtered signs
_SYNTHETIC_BATCH_TOKENS = 16384
_BLOCK_CALL_SECONDS = 5e-4


@dataclass(frozen=True, slots=True)
class DurationModel:
    model: Dimensions
    recipe: Recipe
    machine: Machine
    synthetic_share: float  # of the sequences, that the teacher writes

    def text(self, choice: FitChoice) -> float:
        text = self.recipe.text
        synthetic = self.synthetic_share * (text.samples + text.held_out_samples)
        return self._writing(synthetic, self.reading_blocks(offloaded=choice.offload))

    def scoring(self) -> float:
        """Score an untrained student and its teacher on the held-out text."""
        model = self.model
        for_each_sample = 2 * self.forward_pass(model.weights) + self.head(model.vocabulary, 2)
        expanding = model.filtered_weights / _EXPANSION_RATE
        reading = self.reading_blocks(offloaded=True)
        return self.recipe.text.held_out_samples * for_each_sample + expanding + reading

    def training(self, choice: TrainingChoice) -> float:
        model, recipe = self.model, self.recipe
        training = recipe.training
        processes = self.machine.processes
        sequences = recipe.training_sequences
        if not sequences:
            return 0.0
        reading = self.reading_blocks(offloaded=choice.teacher_offloaded)
        teacher_pass = self.forward_pass(model.weights)
        teacher_pass += reading / choice.steps_ahead / training.distill_batch
        student_pass = self.forward_pass(model.signs + model.dense_weights)

        head_rows = min(training.distill_vocabulary or model.vocabulary, model.vocabulary)
        student_passes = 3 if choice.recompute or choice.offload else 2
        for_each_sequence = student_passes * student_pass + self.head(head_rows, products=3)
        if choice.trains_signs:
            for_each_sequence += self.forward_pass(model.signs)  # the latents' gradients
        for_each_sequence += self._optimizer_step(choice) / training.distill_batch

        if training.tokens is None:  # the teacher's outputs on the samples are recorded once
            teacher_sequences = training.varied_windows
            teacher_sequences += recipe.sample_count(training.distill_samples)
            synthetic = 0.0
        else:
            teacher_sequences = sequences
            synthetic = self.synthetic_share * sequences / processes
        scored = (training.evaluations + 1) * math.ceil(recipe.text.held_out_samples / processes)
        return (
            sequences / processes * for_each_sequence
            + teacher_sequences / processes * teacher_pass
            + self._writing(synthetic, reading)
            + scored * (student_pass + self.head(model.vocabulary, products=2))
            + training.evaluations * 2 * model.signs / DISK_RATE
        )

    def result(self) -> float:
        model = self.model
        layer_bytes = 4 * model.signs + 3 * self.recipe.budget.bits / 8 * model.filtered_weights
        return (layer_bytes + 6 * model.other_parameters) / DISK_RATE

    def forward_pass(self, weights: int) -> float:
        """Take one sequence through blocks that have so many weights."""
        model = self.model
        rates = self.machine.rates
        tokens = self.recipe.text.seq_len
        attention = model.blocks * tokens * model.heads * model.head_width
        operations = 2 * tokens * (weights * model.active_share + attention)
        # On a CPU, BF16 speeds up the products, and nothing between them.
        rate_between = rates.fp32 if self.machine.kind == "cpu" else rates.bf16
        return operations * (1 / rates.bf16 + (1 / _PASS_EFFICIENCY - 1) / rate_between)

    def head(self, rows: int, products: int) -> float:
        """Take one sequence through so many products with a head of so many rows."""
        logits = self.recipe.text.seq_len * rows
        traffic = _LOGIT_TRAFFIC * logits / self.machine.rates.bandwidth
        return self.dense_algebra(2 * products * logits * self.model.width) + traffic

    def dense_algebra(self, operations: float) -> float:
        """Do so many FP32 operations in large products or decompositions."""
        return operations / (SOLVE_EFFICIENCY * self.machine.rates.fp32)

    def reading_blocks(self, *, offloaded: bool) -> float:
        """Bring all of the teacher's blocks to the device once, if they are offloaded."""
        if not offloaded:
            return 0.0
        model, machine = self.model, self.machine
        size = model.stored_bytes * model.weights
        is_cached = size < (machine.host_memory or machine.device_memory)
        seconds = size / (_PAGE_CACHE_RATE if is_cached else DISK_RATE)
        if machine.host_memory is not None:
            seconds += size / _HOST_TO_DEVICE_RATE
        elif model.stored_bytes != machine.dtype.itemsize:
            seconds += 6 * model.weights / machine.rates.bandwidth  # to convert them
        return seconds

    def _optimizer_step(self, choice: TrainingChoice) -> float:
        signs = self.model.signs
        processes = self.machine.processes
        seconds = 0.0
        if choice.trains_signs:
            bandwidth = _HOST_BANDWIDTH if choice.offload else self.machine.rates.bandwidth
            seconds += OPTIMIZER_TRAFFIC * signs / processes / bandwidth
        if choice.offload:
            seconds += 6 * signs / processes / _HOST_TO_DEVICE_RATE
        if processes > 1:
            seconds += 6 * signs / _DEVICE_TO_DEVICE_RATE
        return seconds

    def _writing(self, sequences: float, reading_blocks: float) -> float:
        """Have the teacher write so many sequences. Each decoding step reads all its weights."""
        model = self.model
        text = self.recipe.text
        batches = math.ceil(sequences * text.seq_len / _SYNTHETIC_BATCH_TOKENS)
        steps = batches * min(text.self_length, text.seq_len)
        streaming = 4 * (model.weights + model.other_parameters) / self.machine.rates.bandwidth
        for_each_step = streaming + reading_blocks + _BLOCK_CALL_SECONDS * model.blocks
        for_each_sequence = 2 * self.forward_pass(model.weights) + self.head(model.vocabulary, 1)
        return sequences * for_each_sequence + steps * for_each_step
