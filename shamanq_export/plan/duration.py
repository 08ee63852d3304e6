"""The seconds that each stage takes, from counts of operations and the machine's rates."""

import math
from dataclasses import dataclass

from .. import stages
from ..fitting.sensitivity import measured_windows
from ..fitting.statistics import gathering_bytes, stored_forms
from ..method.ranks import Shape
from ..recipe.settings import Recipe
from .choices import FitChoice, TrainingChoice
from .dimensions import Dimensions
from .machine import Machine

# Shares of a large product's rate. Those of a CPU were measured on distilgpt2.
_IN_A_PASS = 0.55  # beside norms, attention and activations
_IN_A_SOLVE = 0.75
_EIGH_OPERATIONS = {"cpu": 12, "other": 400}  # times d³; a GPU does this far below its rate
_TO_THE_DEVICE = 6e9  # bytes a second, through a pinned buffer
_BETWEEN_DEVICES = 50e9
_HOST_BANDWIDTH = 30e9
_DISK = 500e6
_PAGE_CACHE = 4e9
_EXPANDED = 40e6  # weights a second, from filtered signs, which the host does
_READS_TO_MEASURE = 7  # of the teacher: its hash, three checks, both ways, and the held-out text
_OPTIMIZER_TRAFFIC = 60  # bytes for each sign in a step, the taking of its sign included
_ADMM_TRAFFIC = 200  # likewise, in an iteration
_LOGIT_TRAFFIC = 40
_SUM_TRAFFIC = 12  # for each entry of a moment, when a window is added


@dataclass(frozen=True, slots=True)
class DurationModel:
    model: Dimensions
    recipe: Recipe
    machine: Machine
    sampled_share: float  # of the windows, that the teacher writes

    def text(self, choice: FitChoice) -> float:
        recipe, visit = self.recipe, self._visit(choice.offload)
        sampled = self.sampled_share * (recipe.samples + recipe.held_out_samples)
        return self._sampling(sampled, visit)

    def fit(self, choice: FitChoice) -> dict[str, float]:
        model, recipe, processes = self.model, self.recipe, self.machine.processes
        size = sum(model.measuring_bytes) * recipe.reads_sensitivity / processes
        # Each sum takes four bytes, and layers that share an input make it once.
        rates = self.machine.rates
        of_a_sum = 2 * recipe.seq_len / (_IN_A_SOLVE * rates.bf16) + _SUM_TRAFFIC / rates.bandwidth
        passes = 3 * self._pass(model.weights) + self._head(model.vocabulary, 2)
        window = size / 5 * of_a_sum + passes / processes
        cubes = sum(shape.columns**3 for shape in model.shapes) * recipe.reads_sensitivity
        # Each block writes and reads the states of a window, and their gradients in FP32.
        states = 2 * (self.machine.dtype.itemsize + 4) * recipe.seq_len * model.width * model.blocks
        measuring = measured_windows(recipe) * (window + states / processes / _DISK)
        measuring += self._solve(cubes / 2 / processes) + size / 2 / _DISK
        measuring += recipe.held_out_samples * self._pass(model.weights)
        visit = self._visit(choice.offload)
        seconds = {
            stages.SENSITIVITY: measuring + _READS_TO_MEASURE * visit,
            **({stages.CURVATURE: 0.0} if recipe.reconstructs else {}),
            stages.RANKS: self._encoding(model.other_parameters * recipe.has_tables),
            stages.BLOCKS: (self._encoding(model.filtered_weights) + visit) / processes
            + size / _DISK,
        }
        more = self._reconstruction(choice) if recipe.reconstructs else {}
        return {stage: usual + more.get(stage, 0) for stage, usual in seconds.items()}

    def _encoding(self, weights: int) -> float:
        return weights / self.machine.rates.encoding

    def _reconstruction(self, choice: FitChoice) -> dict[str, float]:
        model, recipe, processes = self.model, self.recipe, self.machine.processes
        passes, dense = recipe.curvature_passes, recipe.curvature != "diagonal"
        size = sum(gathering_bytes(shape, recipe) for shape in model.shapes)
        sets = math.ceil(size / processes / choice.statistics_budget)
        through = (2 + (choice.recompute or choice.offload)) * self._pass(model.weights)
        through += 2 * self._visit(choice.offload) + self._head(model.vocabulary, 2)
        squares = sum(s.rows**2 + s.columns**2 for s in model.shapes) * dense / processes
        products = 2 * passes - 1 - (0.5 if passes == 1 else 1) * ("a" not in stored_forms(recipe))
        windows = recipe.first(recipe.curvature_samples)
        gathering = self._solve(2 * recipe.seq_len * squares)
        cubes = sum(s.rows**3 + s.columns**3 for s in model.shapes) * dense / processes
        curvature = windows * (passes * sets * through + products * gathering)
        refresh = windows * (sets * through + 2 * gathering) + self._solve(2 * cubes)
        seconds = {stages.CURVATURE: curvature + self._solve(2 * (passes - 1) * cubes)}
        if recipe.ranks == "measured":
            seconds[stages.RANKS] = self._admm(3 * recipe.probe_iterations) / processes
        return seconds | {stages.BLOCKS: self._blocks() + recipe.refreshes * refresh / 2}

    def training(self, choice: TrainingChoice) -> float:
        model, recipe, processes = self.model, self.recipe, self.machine.processes
        if not recipe.training_windows:
            scoring = 2 * self._pass(model.weights) + self._head(model.vocabulary, 2)
            expanding = model.filtered_weights / _EXPANDED
            return recipe.held_out_samples * scoring + expanding + self._visit(True)
        rounds = recipe.training_windows / processes
        visit = self._visit(choice.teacher_offloaded)
        teacher = self._pass(model.weights) + visit / choice.steps_ahead / recipe.distill_batch
        student = self._pass(model.signs + model.base_weights)
        rows = min(recipe.distill_vocabulary or model.vocabulary, model.vocabulary)
        window = (2 + (choice.recompute or choice.offload)) * student
        window += choice.trains_signs * self._pass(model.signs)
        window += self._head(rows, 3)
        bandwidth = _HOST_BANDWIDTH if choice.offload else self.machine.rates.bandwidth
        step = _OPTIMIZER_TRAFFIC * model.signs * choice.trains_signs / processes / bandwidth
        step += 6 * model.signs / processes / _TO_THE_DEVICE * choice.offload
        step += 6 * model.signs / _BETWEEN_DEVICES * (processes > 1)
        taught = recipe.training_windows
        if not recipe.tokens:
            taught = recipe.varied_windows + recipe.first(recipe.distill_samples)
        sampled = self.sampled_share * recipe.training_windows * bool(recipe.tokens) / processes
        scored = (recipe.evaluations + 1) * math.ceil(recipe.held_out_samples / processes)
        return (
            rounds * (window + step / recipe.distill_batch)
            + taught / processes * teacher
            + self._sampling(sampled, visit)
            + scored * (student + self._head(model.vocabulary, 2))
            + recipe.evaluations * 2 * model.signs / _DISK
        )

    def result(self) -> float:
        model = self.model
        signs = 4 * model.signs + 3 * self.recipe.bits / 8 * model.filtered_weights
        return (signs + 6 * model.other_parameters) / _DISK

    def _blocks(self) -> float:
        model, recipe, processes = self.model, self.recipe, self.machine.processes
        windows, per_block = recipe.first(recipe.block_samples), len(model.shapes) / model.blocks
        rounds = per_block if recipe.schedule == "per_layer" else 1
        epochs = rounds * (recipe.fp_epochs + recipe.block_epochs)
        student = self._pass(model.signs + model.base_weights)
        tuning = (2 if rounds == 1 else 1) * student + self._pass(model.weights)
        tuning += _OPTIMIZER_TRAFFIC * model.signs / rounds / self.machine.rates.bandwidth
        advancing = student + self._pass(model.weights)
        squares = sum(shape.columns**2 for shape in model.shapes) * (recipe.curvature != "diagonal")
        fresh = 2 * student + self._solve(2 * recipe.seq_len * squares)
        fresh *= min(windows, recipe.first(recipe.fresh_samples)) * recipe.fresh_input
        together = min(processes, 1.5) if rounds == 1 else 1  # layers that share an input
        fits = self._admm(recipe.admm_iterations) / together
        return windows * (epochs * tuning + advancing) / processes + fresh + fits

    def _admm(self, iterations: int) -> float:
        dense = self.recipe.curvature != "diagonal"
        eigh = _EIGH_OPERATIONS.get(self.machine.kind, _EIGH_OPERATIONS["other"]) * dense

        def operations(shape: Shape, rank: int) -> float:
            sizes = shape.rows, shape.columns
            kept = [min(self.recipe.eigenvalues or size, size) * dense for size in sizes]
            spectra = sum(size * count for size, count in zip(sizes, kept, strict=True))
            rotations = (6 if self.recipe.eigenvalues else 4) * spectra
            step: float = rank * (4 * math.prod(sizes) + 6 * rank * sum(sizes) + rotations)
            step *= self.machine.rates.fp32 / self.machine.rates.bf16
            step += (
                _ADMM_TRAFFIC
                * rank
                * sum(sizes)
                * self.machine.rates.fp32
                / self.machine.rates.bandwidth
            )
            solving = iterations * (step + 2 * eigh * rank**3) + eigh * sum(k**3 for k in kept)
            return shape.copies * solving

        each = zip(
            map(operations, self.model.shapes, self.model.ranks), self.model.stages, strict=True
        )
        return self._solve(sum(one * stages for one, stages in each))

    def _pass(self, weights: int) -> float:
        """One window forwards through the blocks."""
        model, tokens = self.model, self.recipe.seq_len
        attention = model.blocks * tokens * model.heads * model.head_width
        operations = 2 * tokens * (weights * model.active_share + attention)
        rates = self.machine.rates
        # On a CPU, BF16 hastens the products and nothing between them.
        between = rates.fp32 if self.machine.kind == "cpu" else rates.bf16
        return operations * (1 / rates.bf16 + (1 / _IN_A_PASS - 1) / between)

    def _head(self, rows: int, products: int) -> float:
        logits = self.recipe.seq_len * rows
        traffic = _LOGIT_TRAFFIC * logits / self.machine.rates.bandwidth
        return self._solve(2 * products * logits * self.model.width) + traffic

    def _solve(self, operations: float) -> float:
        return operations / (_IN_A_SOLVE * self.machine.rates.fp32)

    def _sampling(self, windows: float, visit: float) -> float:
        """A batch holds about 16,000 tokens, and reads all weights for each of its steps."""
        model, length = self.model, min(self.recipe.self_length, self.recipe.seq_len)
        steps = math.ceil(windows * self.recipe.seq_len / 16384) * length
        reading = 4 * (model.weights + model.other_parameters) / self.machine.rates.bandwidth
        window = 2 * self._pass(model.weights) + self._head(model.vocabulary, 1)
        return windows * window + steps * (reading + visit + 5e-4 * model.blocks)

    def _visit(self, offloaded: bool) -> float:
        """Return what it costs a pass that the teacher's blocks are offloaded."""
        model, machine = self.model, self.machine
        size, host = model.stored_bytes * model.weights, machine.host_memory
        reading = size / (_PAGE_CACHE if size < (host or machine.device_memory) else _DISK)
        if host is not None:
            return offloaded * (reading + size / _TO_THE_DEVICE)
        converted = model.stored_bytes != machine.dtype.itemsize
        return offloaded * (reading + converted * 6 * model.weights / machine.rates.bandwidth)
