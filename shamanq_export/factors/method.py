"""Quantize a model to sign factors, W ≈ diag(s1) · U · Vᵀ · diag(s2): the paper's Algorithm 3.

An error E in a layer's weight costs about tr(Eᵀ G E A), where A ⊗ G is a Kronecker-factored
estimate of the loss's Hessian. A is over the layer's inputs, and G over its outputs.

Phase 1, global calibration: `measure` estimates (A, G) of every layer, and `propose_layers`
    chooses the ranks.
Phase 2, block reconstruction: `quantize_blocks` goes through the blocks in order. Each is fitted
    on the inputs that the quantized blocks before it give.
Phase 3, model reconstruction: the run goes on to distill/trainer.py, which both methods share.

docs/method.md lists where the presets depart from the paper.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial

from torch import Tensor, nn

from shamanq_formats import ShamanQError

from ..allocate.layers import Layers, planned_layers
from ..model.placement import held_for_tuning
from ..model.structure import weight_of
from ..model.tracing import Block
from ..plan.planner import Costs, FitEstimate
from ..run.workspace import Workspace
from ..seeds import generator_for
from ..trellis.method import quantize_layers
from . import paper
from .admm import SCHEDULES, Factors, factorize
from .block_tuning import tune_dense_layers, tune_latents
from .correction import record_teacher_outputs
from .estimate import estimate_fit
from .factorized import FactorizedLinear
from .fresh_input import LayerInput, measure_fresh_input
from .layer_fit import expert_batches, fit_layer
from .metric import Side
from .reconstruction import BlockProblem, Streams, run_with_checkpoints
from .statistics import StoredCurvature, gather_curvature, refresh_points


class FactorsMethod:
    """The method of a run in which some layers are factors, or whose blocks are tuned."""

    @staticmethod
    def estimate(costs: Costs) -> FitEstimate:
        return estimate_fit(costs)

    def __init__(self, workspace: Workspace) -> None:
        self.workspace = workspace
        self.recipe = workspace.recipe
        self.curvature = StoredCurvature(workspace)

    # Phase 1: global calibration and rank allocation

    def measure(self) -> None:
        """Collect (x, δ) of every linear layer in the teacher, and fit (A, G) by KL-Shampoo."""
        gather_curvature(self.workspace, self.curvature, before_block=0)

    def propose_layers(self) -> Layers:
        """Choose the ranks at bit parity: by probing each layer with ADMM, or from its shape.

        Under `ranks=kl`, the shared allocator then moves bits to where they save the most KL. It
        may also make some layers filtered signs.
        """
        if self.recipe.budget.ranks == "measured":
            return paper.probe_ranks(self.workspace, self.curvature)
        return planned_layers(self.workspace.structure, self.recipe)

    # Phase 2: block reconstruction

    def quantize_blocks(self, layers: Layers, missing: Sequence[int]) -> None:
        """Turn the teacher into the student, one block at a time."""
        self._reconstruct(layers, missing)
        self.workspace.release_runner()  # its model is the teacher no longer

    def _reconstruct(self, layers: Layers, missing: Sequence[int]) -> None:
        blocks = self.workspace.load_runner().blocks
        refreshes = refresh_points(len(blocks), self.recipe.solver.refreshes)
        streams = Streams(self.workspace)  # the samples' hidden states in both models
        for block in streams.blocks_to_visit(missing):
            if block.index in refreshes:
                # One warm-started pass through the blocks that are quantized so far.
                gather_curvature(self.workspace, self.curvature, before_block=block.index)
            with held_for_tuning(block.module):
                if block.index in missing:
                    self.quantize_block(block, layers, streams)
                else:
                    streams.advance_teacher(block)  # an earlier attempt has quantized it
                streams.load_student_block(block)
                if block.index < missing[-1]:
                    streams.advance_student(block)
                if block.index >= max(refreshes, default=0):
                    streams.free_layers(block)  # no later refresh runs through it

    def quantize_block(self, block: Block, layers: Layers, streams: Streams) -> None:
        """Fit and tune a block, so that it maps the student's input X to the teacher's output Y."""
        teacher_outputs = record_teacher_outputs(self.workspace, block, layers, streams.teacher)
        streams.advance_teacher(block)
        problem = BlockProblem(
            workspace=self.workspace,
            block=block,
            layers=layers,
            curvature=self.curvature,
            inputs=streams.student,  # X
            targets=streams.teacher,  # Y
            teacher_outputs=teacher_outputs,
        )
        factorize_group = partial(self.factorize_group, problem)
        steps: list[Callable[[], None]] = [
            # Step 1, TuneFP: the dense layers make up for the error of the earlier blocks.
            partial(tune_dense_layers, problem),
            # Step 2, for each group of layers that share an input: q k v, o, gate up, down.
            *(partial(factorize_group, names) for names in block.groups),
            # Step 3, TuneLatentSTE: train U, V, s1 and s2, with straight-through gradients.
            partial(tune_latents, problem, block.name),
        ]
        if self.recipe.tuning.schedule == "per_layer":
            steps = paper.per_layer_steps(problem, factorize_group)  # all three for each layer
        run_with_checkpoints(problem, steps)
        # The latents are saved whole, for the distillation. Their signs are packed after it.
        problem.save()

    def factorize_group(self, problem: BlockProblem, names: Sequence[str]) -> None:
        """Step 2: replace layers that share an input. Each process fits some of them."""
        workspace = self.workspace
        share = workspace.group.share(names)
        filtered = {name: problem.layers[name] for name in share if problem.layers[name].filter}
        factorized = [name for name in share if name not in filtered]

        # Measure A again, on the inputs that the group gets now.
        fresh_input = None
        if factorized and self.recipe.solver.fresh_input:
            fresh_input = measure_fresh_input(problem, factorized)

        fitted: dict[str, tuple[nn.Module, float]] = {}
        for name in factorized:
            layer_input = fresh_input or LayerInput(sides=self.curvature.sides(name, "a"))
            fitted[name] = self.factorize_layer(name, problem.layers[name].rank, layer_input)
        # A layer that got more than about 1.6 bits goes to the trellis encoder instead.
        encoded, errors = quantize_layers(workspace, problem.block, filtered)
        for name, filtered_layer in encoded.items():
            fitted[name] = filtered_layer.expand(), errors[name]

        for fitted_by_a_process in workspace.group.gather(fitted):
            for name, (layer, error) in fitted_by_a_process.items():
                if not math.isfinite(error):
                    raise ShamanQError(
                        f"The fit of {name} is not finite, so the run stops here. "
                        "Try more shrinkage or other calibration text."
                    )
                problem.replace_layer(name, layer, error)

    def factorize_layer(
        self, name: str, rank: int, layer_input: LayerInput
    ) -> tuple[FactorizedLinear, float]:
        """Return a layer's factors, on the host, and their relative error."""
        runner = self.workspace.load_runner()
        solver = self.recipe.solver
        dense = runner.model.get_submodule(name)
        # The target is the layer's own weight, or the one that gives the teacher's output from
        # the student's input.
        weight, bias = layer_input.target_for(name, weight_of(dense), dense.bias)
        generator = generator_for(self.recipe.text.seed, "admm", name)
        iterations = len(expert_batches(weight)) * solver.admm_iterations

        with self.workspace.progress.task(f"Fitting {name}", iterations) as advance:

            def solve(target: Tensor, g: Side, a: Side) -> Factors:
                # Steps 2-2 and 2-3, Kron-LB-ADMM (Algorithm 2): alternate between the best real
                # factors under the metric and their nearest signs, and then extract the scales.
                return factorize(
                    weight=target,
                    out_side=g,
                    in_side=a,
                    rank=rank,
                    iterations=solver.admm_iterations,
                    generator=generator,
                    schedule=SCHEDULES[solver.admm_schedule],
                    balance=solver.balance,
                    dtype=runner.dtype,
                    on_iteration=advance,
                )

            # Step 2-1, PrepareMetricTarget (Algorithm 1): the sides are A and G, shrunk and
            # transported to a unit diagonal. `fit_layer` tempers them before it calls `solve`.
            factors, error = fit_layer(
                weight=weight,
                out_sides=self.curvature.sides(name, "g"),
                in_sides=layer_input.sides,
                tempering=solver.tempering,
                solve=solve,
            )
        relative = self.recipe.tuning.relative_rates
        return FactorizedLinear(factors, bias, layer_input.center, relative=relative).cpu(), error
