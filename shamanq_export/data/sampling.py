"""Text sampled from a model, in large batches."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..method.head import draw
from ..models.placement import device_of
from ..models.teacher import Config, Model, Tokenizer, attention_sizes, start_token
from ..progress import Progress
from .scripts import Playwright, Script

_MOST_ROWS = 144
_MOST_CACHED_TOKENS = 18432
_CACHE_BYTES = 1 << 30  # or a byte for each weight, if that is more
_SPARE_ONE_IN = 8  # texts, for those that are dropped
_LEAST_CHANCE = 0.002  # of a token in a scripted text, over that of the likeliest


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
    playwright: Playwright | None = None  # without one, each text runs free from the start token
    drops_loops: bool = True

    def windows_in_a_batch(self) -> int:
        kept = self._most_rows() * _SPARE_ONE_IN // (_SPARE_ONE_IN + 1)
        return max(1, kept // math.ceil(self.window_length / self.text_length))

    def _most_rows(self) -> int:
        length = min(self.text_length, self.window_length)
        return max(1, min(_MOST_ROWS, _most_cached_tokens(self.model.config) // length))

    @torch.no_grad()
    def windows(self, count: int, generator: torch.Generator, progress: Progress) -> Tensor:
        """[count, tokens]"""
        length = min(self.text_length, self.window_length)
        wanted = count * math.ceil(self.window_length / length)
        texts = wanted + (math.ceil(wanted / _SPARE_ONE_IN) if self.playwright else 0)
        batches = math.ceil(texts / self._most_rows())
        rows, scripts = math.ceil(texts / batches), []
        with progress.task("Sampling text", batches * (length - 1)) as advance:
            for _ in range(batches):
                batch, cache = self._scripts(rows, length, generator), None
                for _ in range(length - 1):
                    last = torch.tensor([s.ids[-1:] for s in batch], device=device_of(self.model))
                    output = self.model(input_ids=last, cache=cache, use_cache=True)
                    cache, logits = output.cache, output.logits[:, -1, : len(self.tokenizer)]
                    drawn = draw(self._shaped(logits, batch), generator)[:, 0].tolist()
                    for script, token in zip(batch, drawn, strict=True):
                        script.offer(token)
                    advance()
                scripts += batch
        kept = torch.tensor([script.ids for script in self._kept(scripts, wanted)])
        return kept.reshape(count, -1)[:, : self.window_length].contiguous()

    def _scripts(self, rows: int, length: int, generator: torch.Generator) -> list[Script]:
        if self.playwright:
            return self.playwright.scripts(rows, length, generator)
        return [Script([start_token(self.model, self.tokenizer)]) for _ in range(rows)]

    def _shaped(self, logits: Tensor, batch: Sequence[Script]) -> Tensor:
        if not self.playwright:
            return logits
        temperatures = torch.tensor([[script.temperature] for script in batch]).to(logits)
        logits = (logits - logits.amax(1, keepdim=True)).div_(temperatures)
        trimmed = (temperatures < 1) & (logits < math.log(_LEAST_CHANCE))
        return logits.masked_fill_(trimmed, -torch.inf)

    def _kept(self, scripts: list[Script], wanted: int) -> list[Script]:
        """If too many are dropped, others stand twice."""
        if self.playwright:
            scripts = [s for s in scripts if not self.playwright.gives_a_test_away(s)] or scripts
            scripts = [s for s in scripts if not (self.drops_loops and s.loops())] or scripts
        return [scripts[index % len(scripts)] for index in range(wanted)]
