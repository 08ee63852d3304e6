"""Put the teacher and the student where the plan says. Several processes share them by FSDP2."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from ..factors.factorized import LATENTS
from ..model.offloader import Offloader
from ..model.origin import Model
from ..model.placement import move_block, place, place_outside_blocks, wrap_block
from ..model.student import load_block, with_bf16_latents
from ..model.tracing import final_hidden
from ..run.workspace import Workspace

ShardFilter = Callable[[str, Tensor], bool]  # takes a matrix's attribute name and the matrix


class Trunk(nn.Module):
    """A model without its head. FSDP needs a root module whose forward pass runs to its end."""

    def __init__(self, model: Model) -> None:
        super().__init__()
        self.model = model

    def forward(self, ids: Tensor) -> Tensor:
        """Return the head's input [sequences, tokens, d] for ids [sequences, tokens]."""
        return final_hidden(self.model, ids).reshape(*ids.shape, -1).clone()


class Placer:
    def __init__(self, workspace: Workspace) -> None:
        self._workspace = workspace
        self._blocks = workspace.structure.blocks
        self._device = workspace.device
        self._dtype = workspace.plan.machine.dtype
        self._choice = workspace.plan.training
        self._is_sharded = workspace.group.size > 1

    def place_teacher(self, model: Model) -> Trunk:
        device, dtype = self._device, self._dtype
        if self._choice.teacher_offloaded or not self._is_sharded:
            place(model, self._blocks, device, dtype, offloaded=self._choice.teacher_offloaded)
            return Trunk(model)
        place_outside_blocks(model, self._blocks, device)
        for name in self._blocks:
            block = model.get_submodule(name)
            move_block(block, device, dtype)
            wrap_block(block, device, dtype, recompute=False)
            self._shard(block, lambda _, matrix: matrix.dtype == dtype, offload=False)
        trunk = self._sharded_root(model)
        # FSDP sets itself up in the first pass through the root, and text generation bypasses that.
        trunk(torch.zeros(1, 2, dtype=torch.long))
        return trunk

    def place_student(self, shell: Model) -> Trunk:
        """Load the fit into a shell. A block is sharded at once, so no process holds them all."""
        choice = self._choice
        fitted = self._workspace.student
        shell.load_state_dict(fitted.folder.load(fitted.non_block_file), strict=False)
        place_outside_blocks(shell, self._blocks, self._device)
        blocks = [shell.get_submodule(name) for name in self._blocks]
        offloader = None
        if choice.offload and not self._is_sharded:  # FSDP does its own offloading
            offloader = Offloader(blocks, self._device)
        home = torch.device("cpu") if offloader else self._device
        relative = self._workspace.recipe.tuning.relative_rates
        for index, (name, block) in enumerate(zip(self._blocks, blocks, strict=True)):
            state = with_bf16_latents(fitted.load_block(index))
            load_block(shell, name, state, home, relative=relative)
            wrap_block(
                block, self._device, self._dtype, recompute=choice.recompute, offloader=offloader
            )
            if self._is_sharded:
                self._shard(
                    block, lambda attribute, _: attribute in LATENTS, offload=choice.offload
                )
        return self._sharded_root(shell) if self._is_sharded else Trunk(shell)

    def _sharded_root(self, model: Model) -> Trunk:
        trunk = Trunk(model)
        self._shard(trunk, lambda *_: False, offload=False)
        return trunk

    def _shard(self, module: nn.Module, is_wanted: ShardFilter, *, offload: bool) -> None:
        """Shard the wanted matrices. Scales and norms stay whole: they are few, and FP32."""
        from torch.distributed.device_mesh import DeviceMesh
        from torch.distributed.fsdp import CPUOffloadPolicy, OffloadPolicy, fully_shard

        replicated = {
            parameter
            for name, parameter in module.named_parameters()
            if parameter.ndim < 2 or not is_wanted(name.rpartition(".")[2], parameter)
        }
        world: Any = torch.distributed.group.WORLD
        is_gpu = self._device.type == "cuda"
        fully_shard(
            module,
            mesh=DeviceMesh.from_group(world, self._device.type),
            reshard_after_forward=True,
            offload_policy=CPUOffloadPolicy(pin_memory=is_gpu) if offload else OffloadPolicy(),
            ignored_params=replicated,
        )
