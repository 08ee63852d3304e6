"""Score a model against its teacher on the same windows, a chunk of logits at a time."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from shamanq_runtime.engines.cursor import Cursor
from shamanq_runtime.engines.protocol import Engine

from ..method.head import Head
from ..models.replay import final_hidden, find_head
from ..models.teacher import Model

# Takes a window's ids and consecutive chunks of it, and yields each chunk's logits.
Predictor = Callable[[Tensor, Sequence[slice]], Iterator[Tensor]]


@dataclass(frozen=True, slots=True)
class TokenScores:
    """Each is [windows, tokens - 1]."""

    student_loss: Tensor
    teacher_loss: Tensor
    kl: Tensor
    agrees: Tensor

    @property
    def perplexity(self) -> float:
        return float(self.student_loss.mean().exp())

    @property
    def teacher_perplexity(self) -> float:
        return float(self.teacher_loss.mean().exp())


def engine_predictor(engine: Engine) -> Predictor:
    def predict(ids: Tensor, chunks: Sequence[slice]) -> Iterator[Tensor]:
        cursor = Cursor(engine)
        for tokens in chunks:
            part = ids[tokens].tolist()
            yield torch.from_numpy(cursor.forward(part, tokens.start, len(part)))

    return predict


def model_predictor(model: Model) -> Predictor:
    head = find_head(model)

    def predict(ids: Tensor, chunks: Sequence[slice]) -> Iterator[Tensor]:
        hidden = final_hidden(model, ids)
        return (head(hidden[tokens]) for tokens in chunks)

    return predict


def teacher_states(teacher: Model, ids: Tensor) -> Tensor:
    """Return the input of the teacher's head at each token of a window but the last."""
    return final_hidden(teacher, ids[:-1]).cpu()


def score_windows(
    predict: Predictor, head: Head, windows: Iterable[tuple[Tensor, Tensor]]
) -> TokenScores:
    """Score equally long windows, each given as its ids and its `teacher_states`."""
    return TokenScores(*torch.stack([score_window(predict, head, *one) for one in windows], 1))


def score_window(predict: Predictor, head: Head, ids: Tensor, states: Tensor) -> Tensor:
    """ids [tokens] → [4, tokens - 1], in the order of TokenScores"""
    device, scores = head.weight.device, []
    targets, chunks = ids[1:, None].to(device), list(head.chunks(len(states)))
    for tokens, logits in zip(chunks, predict(ids[:-1], chunks), strict=True):
        student = logits.to(device).log_softmax(1)
        wanted = head(states[tokens].to(device)).log_softmax(1)
        losses = [-side.gather(1, targets[tokens])[:, 0] for side in (student, wanted)]
        agrees = student.max(1).indices == wanted.max(1).indices
        gap = student.neg_().add_(wanted)
        scores.append(torch.stack([*losses, gap.mul_(wanted.exp_()).sum(1), agrees.float()]))
    return torch.cat(scores, 1).cpu().double()
