"""Text sampled from a model, in large batches."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from ..method.head import draw_at
from ..models.placement import device_of
from ..models.teacher import Config, Model, Tokenizer, attention_sizes, start_token
from ..progress import Progress
from .plain_questions import mentions_one
from .prompts import PromptGenerator, Sample

Batch = Callable[[], dict[str, Tensor]]
Runner = Callable[[Sequence[Batch]], list[dict[str, Tensor]]]

_MOST_ROWS = 144
_MOST_CACHED_TOKENS = 18432
_CACHE_BYTES = 1 << 30  # or a byte for each weight, if that is more
_SPARE_ONE_IN = 8  # texts, for those that are dropped
_LEAST_CHANCE = 0.002  # of a token in a prompted text, over that of the likeliest


def _in_turn(batches: Sequence[Batch]) -> list[dict[str, Tensor]]:
    return [batch() for batch in batches]


def cache_bytes(config: Config) -> int:
    """Of a full batch. It follows from the model alone, since the batches shape the text."""
    return _most_cached_tokens(config) * _token_bytes(config)


def _most_cached_tokens(config: Config) -> int:
    weights = 12 * config.num_hidden_layers * config.hidden_size**2  # roughly
    return int(min(_MOST_CACHED_TOKENS, max(_CACHE_BYTES, weights) // _token_bytes(config)))


def _token_bytes(config: Config) -> int:
    _, kv_heads, head_size = attention_sizes(config)
    return int(8 * config.num_hidden_layers * kv_heads * head_size)


@dataclass(frozen=True, slots=True)
class Sampler:
    """Many short texts cost far less than a few long ones, and have less room to fall into loops.

    The number of passes follows from the sizes alone, so the processes of a sharded model stay
    in step.
    """

    model: Model
    tokenizer: Tokenizer
    window_length: int
    text_length: int
    prompts: PromptGenerator | None = None  # without one, each text runs free from the start token
    drops_loops: bool = True

    def windows_in_a_batch(self) -> int:
        kept = self._most_rows() * _SPARE_ONE_IN // (_SPARE_ONE_IN + 1)
        return max(1, kept // math.ceil(self.window_length / self.text_length))

    def _most_rows(self) -> int:
        length = min(self.text_length, self.window_length)
        return max(1, min(_MOST_ROWS, _most_cached_tokens(self.model.config) // length))

    def windows(
        self, count: int, generator: torch.Generator, progress: Progress, run: Runner = _in_turn
    ) -> Tensor:
        """Return [count, tokens]. A batch's text is the same whoever has `run` it, and when."""
        length = min(self.text_length, self.window_length)
        wanted = count * math.ceil(self.window_length / length)
        texts = wanted + (math.ceil(wanted / _SPARE_ONE_IN) if self.prompts else 0)
        batches: list[Batch] = []
        number = math.ceil(texts / self._most_rows())
        with progress.task("Sampling text", number * (length - 1)) as advance:
            for _ in range(number):
                samples = self._samples(math.ceil(texts / number), length, generator)
                draws = [
                    torch.rand(len(samples), 1, generator=generator) for _ in range(length - 1)
                ]
                batches.append(partial(self._written, samples, draws, advance))
            written = run(batches)
        ids, loops = (torch.cat([batch[key] for batch in written]) for key in ("ids", "loops"))
        kept = ids[self._kept(ids, loops.tolist(), wanted)]
        return kept.reshape(count, -1)[:, : self.window_length].contiguous()

    @torch.no_grad()
    def _written(
        self, samples: Sequence[Sample], draws: Sequence[Tensor], advance: Callable[[], None]
    ) -> dict[str, Tensor]:
        cache = None
        for quantiles in draws:
            last = torch.tensor([s.ids[-1:] for s in samples], device=device_of(self.model))
            output = self.model(input_ids=last, cache=cache, use_cache=True)
            cache, logits = output.cache, output.logits[:, -1, : len(self.tokenizer)]
            drawn = draw_at(self._shaped(logits, samples), quantiles)[:, 0].tolist()
            for sample, token in zip(samples, drawn, strict=True):
                sample.offer(token)
            advance()
        ids, loops = [s.ids for s in samples], [s.loops() for s in samples]
        return {"ids": torch.tensor(ids), "loops": torch.tensor(loops)}

    def _samples(self, rows: int, length: int, generator: torch.Generator) -> list[Sample]:
        if self.prompts:
            return self.prompts.samples(rows, length, generator)
        return [Sample([start_token(self.model, self.tokenizer)]) for _ in range(rows)]

    def _shaped(self, logits: Tensor, batch: Sequence[Sample]) -> Tensor:
        if not self.prompts:
            return logits
        temperatures = torch.tensor([[sample.temperature] for sample in batch]).to(logits)
        logits = (logits - logits.amax(1, keepdim=True)).div_(temperatures)
        trimmed = (temperatures < 1) & (logits < math.log(_LEAST_CHANCE))
        return logits.masked_fill_(trimmed, -torch.inf)

    def _kept(self, ids: Tensor, loops: Sequence[bool], wanted: int) -> list[int]:
        """Return the rows to keep. If too many are dropped, others stand twice."""
        rows = [*range(len(ids))]
        if self.prompts:
            rows = [r for r in rows if not mentions_one(self.tokenizer.decode(ids[r]))] or rows
            rows = [r for r in rows if not (self.drops_loops and loops[r])] or rows
        return [rows[index % len(rows)] for index in range(wanted)]
