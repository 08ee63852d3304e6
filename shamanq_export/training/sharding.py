"""Put a teacher and a student where the plan says. Several processes share them through FSDP2."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from ..method.factorized import LATENTS
from ..models.offloader import Offloader
from ..models.placement import move_block, place, place_ends, route_block
from ..models.replay import final_hidden
from ..models.structure import Structure
from ..models.student import load_block, with_latents_as
from ..models.teacher import Model
from ..plan.choices import TrainingChoice
from ..runs.students import StoredStudent


class Trunk(nn.Module):
    """A model up to its head. FSDP needs a root whose forward pass runs to its end."""

    def __init__(self, model: Model) -> None:
        super().__init__()
        self.model = model

    def forward(self, ids: Tensor) -> Tensor:
        """[windows, tokens] → [windows, tokens, d]"""
        return final_hidden(self.model, ids).reshape(*ids.shape, -1).clone()


@dataclass(frozen=True, slots=True)
class Placer:
    structure: Structure
    device: torch.device
    dtype: torch.dtype
    choice: TrainingChoice
    processes: int

    def teacher(self, model: Model) -> Trunk:
        blocks, device, offloaded = (
            self.structure.blocks,
            self.device,
            self.choice.teacher_offloaded,
        )
        if offloaded or self.processes == 1:
            place(model, blocks, device, self.dtype, offloaded=offloaded)
            return Trunk(model)
        place_ends(model, blocks, device)
        for block in map(model.get_submodule, blocks):
            move_block(block, device, self.dtype)
            route_block(block, device, self.dtype, recompute=False)
            self._shard(block, lambda _, parameter: parameter.dtype == self.dtype, offload=False)
        trunk = self._rooted(model)
        # FSDP sets itself up in a first pass through the root; sampling goes around the root.
        trunk(torch.zeros(1, 2, dtype=torch.long))
        return trunk

    def student(self, shell: Model, stored: StoredStudent, *, relative: bool) -> Trunk:
        """A block is sharded as soon as it is loaded, so no process ever holds them all."""
        names, choice = self.structure.blocks, self.choice
        shell.load_state_dict(stored.folder.load(stored.ends), strict=False)
        place_ends(shell, names, self.device)
        blocks = [shell.get_submodule(name) for name in names]
        offloader = (
            Offloader(blocks, self.device) if choice.offload and self.processes == 1 else None
        )
        home = torch.device("cpu") if offloader else self.device
        for index, (name, block) in enumerate(zip(names, blocks, strict=True)):
            state = with_latents_as(stored.load_block(index), torch.bfloat16)
            load_block(shell, name, state, home, relative=relative)
            route_block(
                block, self.device, self.dtype, recompute=choice.recompute, offloader=offloader
            )
            if self.processes > 1:
                self._shard(block, lambda leaf, _: leaf in LATENTS, offload=choice.offload)
        return self._rooted(shell) if self.processes > 1 else Trunk(shell)

    def _rooted(self, model: Model) -> Trunk:
        trunk = Trunk(model)
        self._shard(trunk, lambda *_: False, offload=False)
        return trunk

    def _shard(
        self, module: nn.Module, wanted: Callable[[str, Tensor], bool], *, offload: bool
    ) -> None:
        """Scales and norms stay whole in every process: they are few, and of another type."""
        from torch.distributed.device_mesh import DeviceMesh
        from torch.distributed.fsdp import CPUOffloadPolicy, OffloadPolicy, fully_shard

        whole = {
            parameter
            for name, parameter in module.named_parameters()
            if parameter.ndim < 2 or not wanted(name.rpartition(".")[2], parameter)
        }
        world: Any = torch.distributed.group.WORLD
        pinned = self.device.type == "cuda"
        fully_shard(
            module,
            mesh=DeviceMesh.from_group(world, self.device.type),
            reshard_after_forward=True,
            offload_policy=CPUOffloadPolicy(pin_memory=pinned) if offload else OffloadPolicy(),
            ignored_params=whole,
        )


def gathered(tensor: Tensor) -> Tensor:
    """The whole of a tensor that may be sharded. Every process must ask at the same time."""
    sharded: Any = tensor
    return sharded.full_tensor() if hasattr(tensor, "full_tensor") else tensor
