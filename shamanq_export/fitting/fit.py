"""From a teacher to a fitted student. A step that is saved is skipped when a run goes on."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial

import torch
from torch import Tensor, nn

from shamanq_formats.manifest import Layer

from ..method.head import Head
from ..method.tables import PreparedTable
from ..models.placement import device_of, held
from ..models.replay import Block, embed
from ..models.streamed import with_modules
from ..models.structure import Structure
from ..models.student import block_state, ends_state, load_block, swap_tables, with_latents_as
from ..models.teacher import Model
from ..processes import ProcessGroup
from ..progress import Progress
from ..recipe.settings import Recipe
from ..runs.activations import Activations
from ..runs.folder import TABLE_STATISTICS, TABLES, WORK, RunFolder
from ..runs.result import layers_in_block
from ..runs.students import StoredStudent
from ..runs.tables import head_of, save_tables, stored_tables, student_tables
from . import allocation, tables
from .allocation import Layers
from .correction import TeacherOutputs, record_teacher
from .encoders import PlacedEncoder, encoder_for
from .encoding import encode_layers
from .rank_probe import measured_layers
from .reconstruction import BlockReconstruction
from .sensitivity import StoredSensitivity, measure_sensitivity
from .statistics import StoredCurvature, gather_curvature, refresh_points
from .stream import Stream


@dataclass(frozen=True, kw_only=True)
class Fit:
    """`model` is the teacher. A reconstruction of its blocks uses it up."""

    model: Model
    blocks: list[Block]
    head: Head
    samples: Tensor
    assets: Mapping[str, str]
    structure: Structure
    recipe: Recipe
    budget: int  # bytes for the statistics that are gathered at once
    folder: RunFolder
    group: ProcessGroup
    progress: Progress

    def make_ends(self) -> None:
        """Settle the bits, and save all of the student but its blocks."""
        _ = self._layers
        ends = ends_state(self.model, self.structure)
        self.group.on_rank_zero(partial(self.folder.save, self.student.ends, ends))

    def make_blocks(self) -> None:
        if missing := [block.index for block in self.blocks if not self._done[block.index]]:
            fit = self._reconstruct if self.recipe.reconstructs else self._encode
            fit(missing, self._layers, self._encoder)

    @cached_property
    def _encoder(self) -> PlacedEncoder:
        return encoder_for(device_of(self.model), self.progress)

    @cached_property
    def _done(self) -> list[bool]:
        names = [self.student.block(block.index) for block in self.blocks]
        return self.group.on_rank_zero(lambda: [*map(self.folder.has, names)])

    @cached_property
    def _layers(self) -> Layers:
        given = self._layers_by_shapes_or_probes(), self._done, self._encoder
        return self.group.on_rank_zero(partial(self._allocate_and_encode_tables, *given))

    def measure(self, *, layers: bool) -> None:
        """Gather the tables' statistics, and with `layers` the layers', where they are missing."""
        what = self.blocks, self.head, self.samples, self.structure, self.recipe
        measure_sensitivity(
            self.model, *what, self.folder, self.group, self.progress, of_layers=layers
        )

    @property
    def student(self) -> StoredStudent:
        return StoredStudent(self.folder, len(self.blocks))

    @property
    def _curvature(self) -> StoredCurvature:
        return StoredCurvature(self.folder, self.structure, self.recipe, device_of(self.model))

    def gather_curvature(self, point: int = 0) -> None:
        what = self.model, self.head, self.samples, self._curvature, self.budget
        gather_curvature(*what, self.group, self.progress, point)

    def _layers_by_shapes_or_probes(self) -> Layers:
        if self.recipe.ranks == "measured":
            return measured_layers(self.model, self._curvature, self.group, self.progress)
        return allocation.planned_layers(self.structure, self.recipe)

    def _allocate_and_encode_tables(
        self, layers: Layers, done: list[bool], encoder: PlacedEncoder
    ) -> Layers:
        recipe, structure = self.recipe, self.structure
        is_due = recipe.has_tables and not self.folder.has(TABLES)
        prepared = self.prepared_tables() if is_due else {}
        rates = tables.rates_at(prepared, allocation.expected_table_bits(recipe))
        if recipe.ranks == "kl":
            is_joint = bool(recipe.size and not recipe.table_bits)
            demands = {n: tables.demand_of(table) for n, table in prepared.items() if is_joint}
            spare = self._spare_table_bits() if is_joint else 0
            layers, joint = allocation.allocate_by_kl(
                structure, recipe, self.costs(), self._finished(done), demands, spare
            )
            rates |= joint
        if prepared:
            save_tables(
                tables.encode_tables(prepared, rates, encoder.encode, self.progress), self.folder
            )
        return layers

    def prepared_tables(self) -> dict[str, PreparedTable]:
        structure, statistics = self.structure, self.folder.load(TABLE_STATISTICS)
        weights = {n: self.model.get_submodule(n).weight.detach() for n in structure.tables}
        head = head_of(structure.tables, structure.tied)
        return tables.prepare_tables(weights, head, statistics, self.assets, self._encoder.device)

    def costs(self) -> dict[str, list[float]]:
        """Return the KL of each segment of each layer, under a code whose error is 1."""
        stored = StoredSensitivity(self.folder)
        each = (stored.costs(layers) for block in self.blocks for layers in block.groups)
        return {name: costs for found in each for name, costs in found.items()}

    def _finished(self, done: list[bool]) -> dict[str, Layer]:
        states = ((b.name, self.student.load_block(b.index)) for b in self.blocks if done[b.index])
        each = (layers_in_block(self.structure, *state) for state in states)
        return {name: layer for found in each for name, layer in found.items()}

    def _spare_table_bits(self) -> float:
        spare = allocation.table_budget(self.structure, self.recipe)
        if self.folder.has(TABLES):
            for _, parts in stored_tables(self.structure.tables, self.folder).values():
                spare -= 8 * parts["signs"].size
        return spare

    def _encode(self, missing: list[int], layers: Layers, encoder: PlacedEncoder) -> None:
        """Filtered signs need no stream, so the blocks are independent."""
        share, total = self.group.share(missing), len(self.group.share(self.blocks))
        stored = StoredSensitivity(self.folder)
        with self.progress.task("Blocks", total, total - len(share)) as advance:
            for block in (self.blocks[index] for index in share):
                fits = encode_layers(self.model, block.groups, layers, stored, encoder)
                errors = {name: error for name, (_, error) in fits.items()}
                with with_modules(self.model, {name: layer for name, (layer, _) in fits.items()}):
                    self.student.save_block(block.index, block_state(block.module.float(), errors))
                advance()
        self.group.wait()

    def _reconstruct(self, missing: list[int], layers: Layers, encoder: PlacedEncoder) -> None:
        """The paper's way: each block is fitted and tuned behind the quantized ones before it."""
        model, blocks, recipe, group = self.model, self.blocks, self.recipe, self.group
        windows, progress = self.samples[: recipe.block_samples or None], self.progress
        targets, inputs = (
            Stream(Activations(self.folder.path / WORK / name, device_of(model)), windows)
            for name in ("teacher", "student")
        )
        refreshes = refresh_points(len(blocks), recipe.refreshes)

        def take_through(block: Block) -> None:
            if block.index in refreshes:
                self.gather_curvature(block.index)
            with held(block.module):
                is_due = block.index in missing
                taught = self._teacher_outputs(block, targets) if is_due else None
                self._advance(block, targets)
                if is_due:
                    given = model, block, layers, self._curvature, encoder, inputs, targets.states
                    state = BlockReconstruction(*given, taught, group, progress).run()
                    state = with_latents_as(state, torch.bfloat16)
                    group.on_rank_zero(partial(self.student.save_block, block.index, state))
                state, relative = self.student.load_block(block.index), recipe.rates == "relative"
                load_block(model, block.name, state, inputs.states.device, relative=relative)
                if block.index < missing[-1]:
                    self._advance(block, inputs)
                if block.index >= max(refreshes, default=0):  # no later pass runs through it
                    self._release(block)

        for stream in (targets, inputs):
            if stream is inputs:
                swap_tables(model, student_tables(self.structure, recipe, self.folder))
            for window in group.share(range(len(windows))):
                stream.begin(window, embed(model, blocks[0], windows[window]))
        # Finished blocks pass quickly, so they must not count towards the time left for the rest.
        for block in progress.track(blocks[: missing[0]], "Replaying finished blocks"):
            take_through(block)
        with progress.task("Blocks", missing[-1] + 1, missing[0]) as advance:
            for block in blocks[missing[0] : missing[-1] + 1]:
                take_through(block)
                advance()

    def _teacher_outputs(self, block: Block, teacher: Stream) -> TeacherOutputs | None:
        """Record what the corrected targets need. Filtered signs and experts take none."""
        recipe, known = self.recipe, self.structure.layers
        if not (recipe.corrected_target and recipe.fresh_input and recipe.curvature != "diagonal"):
            return None
        names = self.structure.layers_of(block.index)
        names = [name for name in names if not (self._layers[name].filter or known[name].experts)]
        windows = min(len(teacher.ids), recipe.first(recipe.fresh_samples))
        return record_teacher(self.model, block, names, teacher, windows, self.group)

    def _release(self, block: Block) -> None:
        for name in self.structure.layers_of(block.index):
            self.model.set_submodule(name, nn.Identity())

    def _advance(self, block: Block, stream: Stream) -> None:
        """Each process computes its share of the windows; afterwards any can read any."""
        self.group.wait()
        title = f"Advancing the {stream.states.folder.name}"
        for window in self.progress.track(self.group.share(range(len(stream.ids))), title):
            stream.advance(block, window)
        self.group.wait()
