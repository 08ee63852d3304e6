"""Score a model against its teacher token by token, with a chunk of logits in memory at a time."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from shamanq_runtime.engines.cursor import Cursor
from shamanq_runtime.engines.protocol import Engine

from ..model.head import Head
from ..model.origin import Model
from ..model.tracing import final_hidden, find_head

# Takes a sequence's ids and consecutive chunks of it, and yields the logits of each chunk.
Predictor = Callable[[Tensor, Sequence[slice]], Iterator[Tensor]]


class Reference(NamedTuple):
    """A sequence, with the input of the teacher's head at each of its tokens but the last."""

    ids: Tensor
    teacher_states: Tensor


@dataclass(frozen=True, slots=True)
class TokenScores:
    """Each tensor is [sequences, tokens - 1]."""

    student_loss: Tensor
    teacher_loss: Tensor
    kl: Tensor
    agrees: Tensor  # 1 where both models find the same token likeliest

    @property
    def perplexity(self) -> float:
        return float(self.student_loss.mean().exp())

    @property
    def teacher_perplexity(self) -> float:
        return float(self.teacher_loss.mean().exp())


def engine_predictor(engine: Engine) -> Predictor:
    def predict(ids: Tensor, chunks: Sequence[slice]) -> Iterator[Tensor]:
        cursor = Cursor(engine)
        for chunk in chunks:
            tokens = ids[chunk].tolist()
            yield torch.from_numpy(cursor.forward(tokens, chunk.start, len(tokens)))

    return predict


def model_predictor(model: Model) -> Predictor:
    head = find_head(model)

    def predict(ids: Tensor, chunks: Sequence[slice]) -> Iterator[Tensor]:
        hidden = final_hidden(model, ids)
        return (head(hidden[chunk]) for chunk in chunks)

    return predict


def reference_for(teacher: Model, ids: Tensor) -> Reference:
    return Reference(ids, final_hidden(teacher, ids[:-1]).cpu())


def kl_terms(teacher: Tensor, student: Tensor) -> Tensor:
    """Return p · (log p - log q), given log p and log q. Both arguments are overwritten."""
    return student.neg_().add_(teacher).mul_(teacher.exp_())


def score_sequences(predict: Predictor, head: Head, references: Iterable[Reference]) -> TokenScores:
    """Score equally long sequences. `head` is the teacher's."""
    scores = [_score_sequence(predict, head, reference) for reference in references]
    student_loss, teacher_loss, kl, agrees = torch.stack(scores, 1)
    return TokenScores(student_loss, teacher_loss, kl, agrees)


def _score_sequence(predict: Predictor, head: Head, reference: Reference) -> Tensor:
    """Return [4, tokens - 1], in the order of TokenScores."""
    ids, states = reference
    device = head.weight.device
    targets = ids[1:, None].to(device)
    chunks = list(head.chunks(len(states)))
    scores = []
    for chunk, logits in zip(chunks, predict(ids[:-1], chunks), strict=True):
        student = logits.to(device).log_softmax(1)
        teacher = head(states[chunk].to(device)).log_softmax(1)
        student_loss = -student.gather(1, targets[chunk])[:, 0]
        teacher_loss = -teacher.gather(1, targets[chunk])[:, 0]
        agrees = student.max(1).indices == teacher.max(1).indices
        kl = kl_terms(teacher, student).sum(1)
        scores.append(torch.stack([student_loss, teacher_loss, kl, agrees.float()]))
    return torch.cat(scores, 1).cpu().double()
