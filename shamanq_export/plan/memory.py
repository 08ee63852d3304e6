"""How much memory a run's work takes in one process, and how much disk.

This module has the pieces, and the steps that both methods share. Each method's estimate.py adds
its own. Every result is in bytes.
"""

from dataclasses import dataclass

import torch

from ..config.settings import Recipe
from ..model.head import LOGITS_AT_ONCE
from .choices import FitChoice, TrainingChoice
from .dimensions import Dimensions
from .machine import Machine

_INTERPRETER = 700 << 20  # Python, torch and transformers
_GPU_CONTEXT = 1 << 30  # a GPU's driver and libraries, on the device
_GPU_LIBRARIES = 2 << 30  # and on the host
_LOGIT_COPIES = 5  # of a chunk of logits, while its loss is back-propagated
_LATENT_BYTES = 2
_OPTIMIZER_BYTES = 4  # for each trained latent: its gradient and its first moment


@dataclass(frozen=True, slots=True)
class Need:
    device: int
    host: int  # without the mapped checkpoint, whose pages the system can drop

    def fits(self, machine: Machine) -> bool:
        fits_host = machine.host_memory is None or self.host <= machine.host_memory
        return self.device <= machine.device_memory and fits_host


@dataclass(frozen=True, slots=True)
class MemoryModel:
    model: Dimensions
    recipe: Recipe
    machine: Machine
    writes_text: bool  # the teacher writes some of the sequences

    @property
    def activation_bytes(self) -> int:
        """The size of one value in a pass through the blocks."""
        return int(self.machine.dtype.itemsize)

    def writing_text(self, choice: FitChoice) -> Need:
        model = self.model
        device = model.kv_cache_bytes + (self.visiting_block() if choice.offload else 0)
        return self._with_teacher(
            choice, device, 4 * model.block_weights, 4 * model.other_parameters
        )

    def beside_teacher(self, choice: FitChoice, *, device: int, host: int) -> Need:
        """Add the placed teacher, and the student's embeddings, to what a method works with."""
        return self._with_teacher(choice, device, host, self._embeddings())

    def training(self, choice: TrainingChoice) -> Need:
        model, recipe = self.model, self.recipe
        processes = self.machine.processes
        if not recipe.training_sequences:
            return Need(0, 0)
        student = _LATENT_BYTES * (model.signs + model.dense_weights)
        if choice.trains_signs:
            student += _OPTIMIZER_BYTES * model.signs
        student //= processes
        block_values = (model.signs + model.dense_weights) // model.blocks

        batch = recipe.training.distill_batch
        in_a_step = self.backward_pass(batch, recompute=choice.recompute or choice.offload)
        in_a_step += 4 * block_values  # the optimizer widens one matrix at a time
        if processes > 1 or choice.offload:  # two blocks and their gradients are in transit
            in_a_step += 4 * _LATENT_BYTES * block_values
        one_target = self.saved_by_a_block() // 2 + 8 * recipe.text.seq_len * model.width
        computing_targets = choice.steps_ahead * batch * one_target
        writing = model.kv_cache_bytes if self.writes_text else 0

        device = self._whole_teacher(offloaded=choice.teacher_offloaded) + self._embeddings()
        device += 20 * model.active_edges + max(in_a_step, computing_targets, writing)
        if choice.offload:
            return self._need(device, student + 12 * block_values)
        # A checkpoint passes through the host, with the latents and their moments.
        return self._need(device + student, student * 3 // 4 + 8 * block_values)

    def disk(self, *, lasting: int, working: int) -> int:
        """Return the run folder's largest size, without the result.

        The method keeps `lasting` bytes of statistics, and frees `working` bytes after its fit.
        """
        model, recipe = self.model, self.recipe
        stored_values = model.signs + model.dense_weights - model.filtered_weights
        stored_values += int(recipe.budget.bits / 16 * model.filtered_weights)  # as packed signs
        student = _LATENT_BYTES * stored_values
        checkpoint = _OPTIMIZER_BYTES * model.signs if recipe.training.distill_sign_rate else 0
        # A new checkpoint, or a better student, is written beside the last one.
        training = max(2 * checkpoint + 2 * student, checkpoint + 3 * student)
        recorded = recipe.text.held_out_samples
        if recipe.training.tokens is None:
            recorded += recipe.sample_count(recipe.training.distill_samples)
        training += recorded * 4 * recipe.text.seq_len * model.width
        return student + lasting + max(working, training)

    def saved_by_a_block(self) -> int:
        """Return what autograd keeps of one sequence in one block."""
        model = self.model
        ranks = sum(layer.stage_rank for layer in model.layers)
        layer_values = (2 * model.active_edges + ranks) // model.blocks
        for_each_token = self.activation_bytes * layer_values + 24 * model.width
        return self.recipe.text.seq_len * for_each_token + self._attention_scores()

    def visiting_block(self) -> int:
        """Return what an offloaded block takes while it runs."""
        stored = self.model.stored_bytes
        for_each_weight = stored
        if not self._shares_host:
            for_each_weight += stored  # the next block is prefetched
        if stored != self.activation_bytes:
            for_each_weight += self.activation_bytes  # a converted copy
        return for_each_weight * self.model.block_weights

    def backward_pass(self, sequences: int, *, recompute: bool) -> int:
        """Return what a backward pass through the whole model takes."""
        model = self.model
        tokens = self.recipe.text.seq_len
        if recompute:
            kept = 2 * self.saved_by_a_block() + model.blocks * 4 * tokens * model.width
        else:
            kept = (model.blocks + 1) * self.saved_by_a_block()
        return sequences * (kept + 2 * self._attention_scores()) + self.logits(sequences * tokens)

    def logits(self, tokens: int) -> int:
        return 4 * _LOGIT_COPIES * min(LOGITS_AT_ONCE, tokens * self.model.vocabulary)

    @property
    def _shares_host(self) -> bool:
        return self.machine.host_memory is None

    def _with_teacher(self, choice: FitChoice, device: int, host: int, embeddings: int) -> Need:
        if not choice.offload:
            device += self.activation_bytes * self.model.weights
        if choice.embeddings_on_host:
            return self._need(device, host + embeddings)
        return self._need(device + embeddings, max(host, embeddings))

    def _need(self, device: int, host: int) -> Need:
        """Add what the process takes before it does any work."""
        if self._shares_host:
            return Need(_INTERPRETER + device, _INTERPRETER + device)
        assembling_the_result = 4 * self.model.other_parameters + self.model.signs // 4
        host = max(host, assembling_the_result)
        return Need(_GPU_CONTEXT + device, _INTERPRETER + _GPU_LIBRARIES + host)

    def _embeddings(self) -> int:
        """Return the bytes of the teacher's embedding and head, and of the student's own."""
        copies = 2 if self.recipe.budget.includes_embeddings else 1
        return 4 * self.model.other_parameters * copies

    def _whole_teacher(self, *, offloaded: bool) -> int:
        """Return what the teacher takes during the training, which maps its checkpoint."""
        model = self.model
        processes = self.machine.processes
        if offloaded:
            placed = self.visiting_block()
        elif processes > 1:
            placed = self.activation_bytes * model.weights // processes + self.visiting_block()
        else:
            placed = self.activation_bytes * model.weights
        if not self._shares_host:
            return placed
        # On a CPU the mapped pages count too. Where no conversion is needed, they are all there is.
        mapped = model.stored_bytes * model.weights
        if model.stored_bytes != 4:
            mapped += model.stored_bytes * model.other_parameters
        if model.stored_bytes == self.activation_bytes and not offloaded and processes == 1:
            return mapped
        return mapped + placed

    def _attention_scores(self) -> int:
        """Return the bytes of attention's scores and repeated keys, if no fused kernel applies.

        On CUDA only flash attention takes grouped queries, and it takes no FP32.
        """
        model = self.model
        kind = self.machine.kind
        tokens = self.recipe.text.seq_len
        is_grouped_fp32 = model.kv_heads < model.heads and self.machine.dtype == torch.float32
        has_fused_kernel = kind == "cpu" or (kind == "cuda" and not is_grouped_fp32)
        if has_fused_kernel and not model.eager_attention:
            return 0
        return 4 * model.heads * tokens * (tokens + 2 * model.head_width)
