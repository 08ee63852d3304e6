"""Make new sequences from old ones, so that the student cannot learn a little text by heart."""

import torch
from torch import Tensor

from ..model.head import Head, sample_tokens

_COMMON = 1e-3  # tokens that are more frequent than this carry the grammar, and stay
_RAREST = 1e-9


def substituted(
    head: Head,
    hidden: Tensor,
    ids: Tensor,
    frequencies: Tensor,
    chance: float,
    generator: torch.Generator,
) -> Tensor:
    """Swap each rare token, with this chance, for one that the teacher samples at its first place.

    It is swapped wherever it occurs. So a name that came back still does, and the student must
    copy it from the context. `hidden` [tokens, d] holds the teacher's final states on `ids`.
    """
    distinct, distinct_index = ids.unique(return_inverse=True)
    positions = torch.arange(len(ids), device=ids.device)
    first_position = torch.full_like(distinct, len(ids))
    first_position = first_position.scatter_reduce(0, distinct_index, positions, "amin")
    is_common = frequencies > _COMMON
    draws = torch.rand(len(distinct), generator=generator).to(ids.device)
    chosen = ((draws < chance) & ~is_common[distinct] & (first_position > 0)).nonzero()[:, 0]
    # Favouring rare tokens shows the student more of the vocabulary.
    bias = (-0.5 * frequencies.clamp_min(_RAREST).log()).masked_fill(is_common, -torch.inf)
    for chunk in head.chunks(len(chosen)):
        logits = head(hidden[first_position[chosen[chunk]] - 1]) + bias
        distinct[chosen[chunk]] = sample_tokens(logits, generator)[:, 0]
    swapped: Tensor = distinct[distinct_index]
    return swapped


def rotated(ids: Tensor, generator: torch.Generator, *, keep_first: bool) -> Tensor:
    """Roll a sequence by a random amount, so that it begins at another place."""
    shift = int(torch.randint(len(ids), (), generator=generator))
    kept = 1 if keep_first else 0
    return torch.cat([ids[:kept], ids[kept:].roll(shift)])
