"""Settle the bits of a run from its measurements, and encode the embedding and head at theirs."""

from collections.abc import Mapping

from ..run.folder import EMBEDDINGS
from ..run.packing import layers_in_block
from ..run.workspace import Workspace
from ..trellis import embeddings
from ..trellis.embedding_files import load_embeddings, load_statistics, save_embeddings
from ..trellis.embedding_size import expected_bits, sign_budget
from ..trellis.embeddings import PreparedEmbedding
from ..trellis.sensitivity import StoredSensitivity
from .layers import Layers, allocate_by_cost

Rates = dict[str, list[int]]  # of each segment of each matrix


def settle_bits(workspace: Workspace, proposed: Layers) -> Layers:
    """Return the final layers, and save the encoded embedding and head if the folder lacks them."""

    def settle() -> Layers:
        budget = workspace.recipe.budget
        must_encode = budget.includes_embeddings and not workspace.folder.has(EMBEDDINGS)
        prepared = prepare_embeddings(workspace) if must_encode else {}
        layers, rates = _allocate_bits(workspace, proposed, prepared)
        if must_encode:
            encode = workspace.load_encoder().encode
            encoded = embeddings.encode_embeddings(prepared, rates, encode, workspace.progress)
            save_embeddings(encoded, workspace.folder)
        return layers

    return workspace.group.on_rank_zero(settle)


def prepare_embeddings(workspace: Workspace) -> dict[str, PreparedEmbedding]:
    """Prepare the teacher's embedding and head for the encoder, with the run's statistics."""
    structure = workspace.structure
    model = workspace.load_runner().model
    return embeddings.prepare_embeddings(
        weights={name: model.get_submodule(name).weight.detach() for name in structure.embeddings},
        head=structure.head,
        statistics=load_statistics(workspace.folder, structure.embeddings, structure.head),
        assets=workspace.assets,
        device=workspace.load_encoder().device,
    )


def _allocate_bits(
    workspace: Workspace, proposed: Layers, prepared: Mapping[str, PreparedEmbedding]
) -> tuple[Layers, Rates]:
    """Return the layers, and the rates of the `prepared` embeddings."""
    budget = workspace.recipe.budget
    fixed_rates = embeddings.rates_at(prepared, expected_bits(budget.table_bits, budget.bits))
    if budget.ranks != "kl":
        return proposed, fixed_rates
    # Under a size, the embedding and head compete with the layers, unless their bits are given.
    compete = bool(budget.size and not budget.table_bits)
    layers, won_rates = allocate_by_cost(
        workspace.structure,
        workspace.recipe,
        costs=StoredSensitivity(workspace.folder).load_costs(workspace.layer_groups),
        finished=_finished_layers(workspace),
        embeddings=embeddings.as_candidates(prepared) if compete else {},
        embedding_bits=_unspent_embedding_bits(workspace) if compete else 0,
    )
    return layers, fixed_rates | won_rates


def _finished_layers(workspace: Workspace) -> Layers:
    student = workspace.student
    finished: Layers = {}
    for index, block in enumerate(workspace.structure.blocks):
        if student.has_block(index):
            finished |= layers_in_block(workspace.structure, block, student.load_block(index))
    return finished


def _unspent_embedding_bits(workspace: Workspace) -> float:
    """Return the embeddings' share of the budget, less what an earlier attempt has spent of it."""
    budget = workspace.recipe.budget
    records = workspace.structure.embeddings
    bits = expected_bits(budget.table_bits, budget.bits)
    unspent = sum(sign_budget(record, bits) for record in records.values())
    if workspace.folder.has(EMBEDDINGS):
        for encoded in load_embeddings(records, workspace.folder).values():
            unspent -= 8 * encoded.parts["signs"].size
    return unspent
