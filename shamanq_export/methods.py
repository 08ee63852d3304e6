"""The two ways to quantize a model's blocks, and the one place that chooses between them."""

from collections.abc import Sequence
from typing import Protocol

from .allocate.layers import Layers
from .config.settings import Recipe
from .factors.method import FactorsMethod
from .plan.planner import Costs, FitEstimate
from .run.workspace import Workspace
from .trellis.method import TrellisMethod


class Method(Protocol):
    """What the steps of a run ask of a method. Each part skips the work that is saved already."""

    def __init__(self, workspace: Workspace) -> None: ...

    @staticmethod
    def estimate(costs: Costs) -> FitEstimate:
        """Return the memory, disk and time that the method takes. It reads no weight."""

    def measure(self) -> None:
        """Gather the statistics that say what an error in each layer costs."""

    def propose_layers(self) -> Layers:
        """Return each layer's form and size, before the allocator moves bits by measured cost."""

    def quantize_blocks(self, layers: Layers, missing: Sequence[int]) -> None:
        """Quantize and save the blocks whose indices are in `missing`."""


def method_for(recipe: Recipe) -> type[Method]:
    """Choose the trellis method where every layer is filtered signs and no block is tuned.

    Any other recipe takes the paper's loop, which hands its filtered layers to the trellis encoder.
    """
    tunes_blocks = bool(recipe.tuning.block_epochs or recipe.tuning.fp_epochs)
    probes_ranks = recipe.budget.ranks == "measured"
    if recipe.budget.form == "filtered" and not tunes_blocks and not probes_ranks:
        return TrellisMethod
    return FactorsMethod
