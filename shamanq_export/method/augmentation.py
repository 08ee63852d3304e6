"""New windows from old ones, so that distillation cannot learn a little text by heart."""

import torch
from torch import Tensor

from .head import Head, draw

_COMMON = 1e-3  # tokens more frequent than this carry the grammar, and stay
_RAREST = 1e-9


def substituted(
    head: Head,
    hidden: Tensor,
    ids: Tensor,
    frequencies: Tensor,
    chance: float,
    generator: torch.Generator,
) -> Tensor:
    """Swap each rare token, with this chance, for one that the teacher draws at its first place.

    It is swapped wherever it occurs, so a name that came back still does, and the student must
    copy it from the context. `hidden` [tokens, d] holds the teacher's final states on `ids`.
    """
    kinds, kind_at = ids.unique(return_inverse=True)
    places = torch.arange(len(ids), device=ids.device)
    first = torch.full_like(kinds, len(ids)).scatter_reduce(0, kind_at, places, "amin")
    common = frequencies > _COMMON
    lots = torch.rand(len(kinds), generator=generator).to(ids.device)
    chosen = ((lots < chance) & ~common[kinds] & (first > 0)).nonzero()[:, 0]
    # Leaning to rare tokens shows the student more of the vocabulary.
    lean = (-0.5 * frequencies.clamp_min(_RAREST).log()).masked_fill(common, -torch.inf)
    for part in head.chunks(len(chosen)):
        logits = head(hidden[first[chosen[part]] - 1]) + lean
        kinds[chosen[part]] = draw(logits, generator)[:, 0]
    swapped: Tensor = kinds[kind_at]
    return swapped


def rotated(ids: Tensor, generator: torch.Generator, *, keep_first: bool) -> Tensor:
    """The window begun at another place."""
    shift, kept = int(torch.randint(len(ids), (), generator=generator)), int(keep_first)
    return torch.cat([ids[:kept], ids[kept:].roll(shift)])
