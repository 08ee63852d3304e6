"""The bytes that each half of a run takes in one process, and on disk."""

from dataclasses import dataclass, replace

import torch

from ..fitting.encoding import WEIGHTS_AT_ONCE
from ..fitting.layer import solving_bytes
from ..fitting.sensitivity import measured_windows
from ..fitting.statistics import gathering_bytes, stored_forms
from ..recipe.settings import Recipe
from .choices import FitChoice, TrainingChoice
from .dimensions import Dimensions
from .machine import Machine

_INTERPRETER = 700 << 20  # Python, torch and transformers
_DEVICE_CONTEXT = 1 << 30  # a GPU's driver and libraries
_DEVICE_LIBRARIES = 2 << 30  # what they take of the host
_CHUNK_COPIES = 5  # of a chunk of logits, while its loss is back-propagated
_CHUNK_LOGITS = 1 << 24
# For each sign: its latent, and then its gradient and moments.
_TRAINING_BYTES = 2, 4


@dataclass(frozen=True, slots=True)
class Need:
    device: int
    host: int  # without the mapped checkpoint, whose pages the system can drop

    def fits(self, machine: Machine) -> bool:
        host = machine.host_memory
        return self.device <= machine.device_memory and (host is None or self.host <= host)


@dataclass(frozen=True, slots=True)
class MemoryModel:
    model: Dimensions
    recipe: Recipe
    machine: Machine
    samples_teacher: bool

    def fit(self, choice: FitChoice) -> Need:
        model, recipe, one_block = self.model, self.recipe, 4 * self.model.block_weights
        working, host = self._streaming(choice), one_block
        if recipe.reconstructs:
            largest = max(gathering_bytes(shape, recipe) for shape in model.shapes)
            curvature = self._backward(1, recompute=choice.recompute or choice.offload)
            curvature += choice.statistics_budget + 2 * largest + self._visiting() * choice.offload
            tuned = 16 * max(model.signs, model.weights * bool(recipe.fp_epochs)) // model.blocks
            solving = 2 * largest + max(map(solving_bytes, model.shapes))
            # A refresh runs through the finished blocks too, in FP32.
            finished = 4 * (model.signs + model.base_weights) * bool(recipe.refreshes)
            on_host = finished * (choice.offload and not self._shares_host)
            block = one_block + max(solving, self.saved_by_a_block() + tuned)
            working = max(working, curvature, block) + finished - on_host
            host = on_host + largest + 2 * one_block
        return self._placed(choice, working, host)

    def sampling(self, choice: FitChoice) -> Need:
        """Return the need while the teacher writes text."""
        working = self.model.sampling_bytes + self._visiting() * choice.offload
        return self._placed(choice, working, 4 * self.model.block_weights, scores=False)

    def _placed(self, choice: FitChoice, working: int, host: int, *, scores: bool = True) -> Need:
        working += 0 if choice.offload else self._low * self.model.weights
        tables = self._tables() if scores else 4 * self.model.other_parameters
        if choice.host_tables:
            return self._need(working, host + tables)
        return self._need(working + tables, max(host, tables))

    def _streaming(self, choice: FitChoice) -> int:
        """Return the most that measuring, encoding or scoring one block takes."""
        model, tokens = self.model, self.recipe.seq_len
        largest = max(shape.rows * shape.columns for shape in model.shapes)
        passing = self._visiting() * choice.offload + 2 * self.saved_by_a_block()
        heads = 4 * model.vocabulary * model.width * (1 + self.recipe.has_tables)
        at_the_head = heads * choice.host_tables + self._logits(tokens)
        if not self.recipe.reads_sensitivity:
            return max(passing, at_the_head)
        sums = sum(model.measuring_bytes) // model.blocks
        widest = max(shape.columns for shape in model.shapes) ** 2
        passing += widest // 4 * (self._low < 4)  # a strip's product, before it is added
        # A and its root, and then its feedback; and a layer's weight with its squares.
        factoring = 10 * widest + 10 * largest
        at_once = max(min(WEIGHTS_AT_ONCE.get(self.machine.kind, 0), model.block_weights), largest)
        return max(sums + passing, at_the_head, factoring, sums // 2 + 20 * at_once)

    def with_budget(self, choice: FitChoice) -> FitChoice:
        """As much curvature at once as there is room for."""
        sizes = [gathering_bytes(shape, self.recipe) for shape in self.model.shapes]
        low, high = max(sizes), max(sizes) + sum(sizes) // self.machine.processes
        for _ in range(40):
            middle = (low + high + 1) // 2
            fits = self.fit(replace(choice, statistics_budget=middle)).fits(self.machine)
            low, high = (middle, high) if fits else (low, max(low, middle - 1))
        return replace(choice, statistics_budget=low)

    def training(self, choice: TrainingChoice) -> Need:
        model, recipe, processes = self.model, self.recipe, self.machine.processes
        if not recipe.training_windows:
            return Need(0, 0)
        latent, moving = _TRAINING_BYTES
        state = (latent + moving * choice.trains_signs) * model.signs + latent * model.base_weights
        state //= processes
        one_block = (model.signs + model.base_weights) // model.blocks
        # Two blocks and a gradient are whole at once, in transit; a step widens one matrix.
        transit = 4 * latent * one_block * (processes > 1 or choice.offload)
        step = self._backward(recipe.distill_batch, recompute=choice.recompute or choice.offload)
        step += transit + 4 * one_block
        ahead = choice.steps_ahead * recipe.distill_batch
        recording = ahead * (self.saved_by_a_block() // 2 + 8 * recipe.seq_len * model.width)
        device = self._whole_teacher(offloaded=choice.teacher_offloaded) + self._tables()
        device += 20 * model.edges + max(
            step, recording, model.sampling_bytes * self.samples_teacher
        )
        if choice.offload:
            return self._need(device, state + 12 * one_block)
        # A checkpoint passes through the host: the latents and their moments, but no gradient.
        return self._need(device + state, state * 3 // 4 + 8 * one_block)

    def saved_by_a_block(self) -> int:
        """What the backward pass keeps of one window in one block."""
        model, tokens = self.model, self.recipe.seq_len
        layers = (2 * model.edges + sum(model.ranks)) // model.blocks
        return tokens * (self._low * layers + 24 * model.width) + self._scores()

    def disk(self, *, fits: bool) -> int:
        """At the largest, without the result."""
        model, recipe = self.model, self.recipe
        state = 4 * recipe.seq_len * model.width
        curvature = sum(
            4
            * size
            * (1 if recipe.curvature == "diagonal" else min(form[1], size) if form else size)
            for shape in model.shapes
            for letter, form in stored_forms(recipe).items()
            for size in [shape.columns if letter == "a" else shape.rows]
        )
        fitting = curvature * recipe.refreshes // 2 + 2 * recipe.first(recipe.block_samples) * state
        outputs = sum(shape.rows for shape in model.shapes) // model.blocks
        fitting += 4 * recipe.seq_len * outputs * recipe.first(recipe.fresh_samples)
        fitting += 8 * max(model.weights, model.signs) // model.blocks  # the unfinished block
        states = (model.blocks + 3) * measured_windows(recipe) * state * self._low // 4
        fitting = max(fitting * recipe.reconstructs, states)
        curvature *= recipe.reconstructs
        curvature += sum(model.measuring_bytes) // 2 * recipe.reads_sensitivity  # in FP16
        latent, moving = _TRAINING_BYTES
        # A new checkpoint, or a better student, is written beside the last.
        checkpoint = moving * bool(recipe.distill_sign_rate) * model.signs
        values = model.signs + model.base_weights - model.filtered_weights
        values += int(recipe.bits / 16 * model.filtered_weights)  # they are stored as signs
        training = max(2 * checkpoint + 2 * latent * values, checkpoint + 3 * latent * values)
        recorded = recipe.held_out_samples + recipe.first(recipe.distill_samples) * (
            not recipe.tokens
        )
        return 2 * values + curvature * fits + max(fitting * fits, training + recorded * state)

    @property
    def _low(self) -> int:
        return int(self.machine.dtype.itemsize)

    @property
    def _shares_host(self) -> bool:
        return self.machine.host_memory is None

    def _need(self, device: int, host: int) -> Need:
        if self._shares_host:
            return Need(_INTERPRETER + device, _INTERPRETER + device)
        # The result is put together on the host.
        host = max(host, 4 * self.model.other_parameters + self.model.signs // 4)
        return Need(_DEVICE_CONTEXT + device, _INTERPRETER + _DEVICE_LIBRARIES + host)

    def _tables(self) -> int:
        return 4 * self.model.other_parameters * (1 + self.recipe.has_tables)

    def _visiting(self) -> int:
        """Return the bytes of an offloaded block as stored and as converted, and of the next."""
        stored = self.model.stored_bytes
        each = stored * (1 + (not self._shares_host)) + self._low * (stored != self._low)
        return each * self.model.block_weights

    def _whole_teacher(self, *, offloaded: bool) -> int:
        """The training maps the checkpoint."""
        model, sharers, visiting = self.model, self.machine.processes, self._visiting()
        placed = visiting if offloaded else self._low * model.weights // sharers
        placed += visiting * (sharers > 1 and not offloaded)
        if not self._shares_host:
            return placed
        # On a CPU, the mapped pages count too, unless they are the working copy.
        mapped = model.stored_bytes * (model.weights + model.other_parameters)
        if model.stored_bytes == 4:
            mapped -= 4 * model.other_parameters
        is_working_copy = model.stored_bytes == self._low and not offloaded and sharers == 1
        return mapped + placed * (not is_working_copy)

    def _backward(self, windows: int, *, recompute: bool) -> int:
        model, tokens, saved = self.model, self.recipe.seq_len, self.saved_by_a_block()
        inputs = 4 * tokens * model.width
        kept = 2 * saved + model.blocks * inputs if recompute else (model.blocks + 1) * saved
        return windows * (kept + 2 * self._scores()) + self._logits(windows * tokens)

    def _logits(self, tokens: int) -> int:
        return 4 * _CHUNK_COPIES * min(_CHUNK_LOGITS, tokens * self.model.vocabulary)

    def _scores(self) -> int:
        """Attention's scores and its repeated keys and values, where no fused kernel applies.

        On CUDA only flash attention takes grouped queries, and it takes no FP32.
        """
        model, kind, tokens = self.model, self.machine.kind, self.recipe.seq_len
        grouped_fp32 = model.kv_heads < model.heads and self.machine.dtype == torch.float32
        fused = kind == "cpu" or (kind == "cuda" and not grouped_fp32)
        if fused and not model.eager_attention:
            return 0
        return 4 * model.heads * tokens * (tokens + 2 * model.head_width)
