"""Score student and teacher on the same windows, a chunk of logits at a time."""

from dataclasses import dataclass

import torch
from torch import Tensor

from shamanq_runtime.engines.cursor import Cursor
from shamanq_runtime.engines.protocol import Engine

from ..method.head import Head
from ..models.replay import final_hidden
from ..models.teacher import Model


@dataclass(frozen=True, slots=True)
class TokenScores:
    """Each is [windows, tokens - 1]."""

    student_loss: Tensor
    teacher_loss: Tensor
    kl: Tensor
    agrees: Tensor


def score_window(engine: Engine, teacher: Model, head: Head, ids: Tensor) -> Tensor:
    """ids [tokens] → [4, tokens - 1], in the order of TokenScores"""
    inputs, targets = ids[:-1], ids[1:, None].to(head.weight.device)
    hidden = final_hidden(teacher, inputs)
    chunks, cursor = [], Cursor(engine)
    for tokens in head.chunks(len(inputs)):
        part = inputs[tokens].tolist()
        logits = torch.from_numpy(cursor.forward(part, tokens.start, len(part)))
        student = logits.to(head.weight.device).log_softmax(1)
        wanted = head(hidden[tokens]).log_softmax(1)
        losses = [-side.gather(1, targets[tokens])[:, 0] for side in (student, wanted)]
        agrees = student.max(1).indices == wanted.max(1).indices
        gap = student.neg_().add_(wanted)
        chunks.append(torch.stack([*losses, gap.mul_(wanted.exp_()).sum(1), agrees.float()]))
    return torch.cat(chunks, 1).cpu().double()
