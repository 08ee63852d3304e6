"""Synthetic text: sequences that a model writes itself, in large batches."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from shamanq_formats.sizes import ceil_div

from ..model.head import tokens_at_quantiles
from ..model.origin import Config, Model, Tokenizer, attention_sizes
from ..model.placement import device_of
from ..model.tokenizer import start_token
from ..progress import Progress
from .prompts import PromptGenerator, SyntheticText
from .questions import mentions_a_question

WriteBatch = Callable[[], dict[str, Tensor]]  # returns a batch's `ids`, and which texts `loops`
RunBatches = Callable[[Sequence[WriteBatch]], list[dict[str, Tensor]]]

_MOST_ROWS = 144
_MOST_CACHED_TOKENS = 18432
_CACHE_BYTES = 1 << 30  # or a byte for each weight, if that is more
_SPARE_ONE_IN = 8  # further texts are written, to replace those that are dropped
_MIN_P = 0.002  # a prompted text takes no token below this share of the likeliest one's chance


def kv_cache_bytes(config: Config) -> int:
    """Return the KV cache of a full batch.

    It follows from the model alone and not from the machine, since the batches shape the text.
    """
    return _most_cached_tokens(config) * _cache_bytes_per_token(config)


def _most_cached_tokens(config: Config) -> int:
    rough_weights = 12 * config.num_hidden_layers * config.hidden_size**2
    affordable = max(_CACHE_BYTES, rough_weights) // _cache_bytes_per_token(config)
    return int(min(_MOST_CACHED_TOKENS, affordable))


def _cache_bytes_per_token(config: Config) -> int:
    attention = attention_sizes(config)
    return int(8 * config.num_hidden_layers * attention.kv_heads * attention.head_width)


def _run_in_turn(batches: Sequence[WriteBatch]) -> list[dict[str, Tensor]]:
    return [batch() for batch in batches]


@dataclass(frozen=True, slots=True)
class TextWriter:
    """Writes short texts, and joins them into sequences.

    Many short texts cost far less than a few long ones, and have less room to fall into loops. The
    number of passes follows from the sizes alone, so the processes of a sharded model stay in step.
    """

    model: Model
    tokenizer: Tokenizer
    sequence_length: int
    text_length: int
    prompts: PromptGenerator | None = None  # without one, each text runs free from the start token
    drops_loops: bool = True

    def sequences_in_a_batch(self) -> int:
        kept_texts = self._most_rows() * _SPARE_ONE_IN // (_SPARE_ONE_IN + 1)
        return max(1, kept_texts // ceil_div(self.sequence_length, self.text_length))

    def write(
        self,
        count: int,
        generator: torch.Generator,
        progress: Progress,
        run_batches: RunBatches = _run_in_turn,
    ) -> Tensor:
        """Return `count` sequences. All randomness is drawn first, so batches are independent."""
        length = min(self.text_length, self.sequence_length)
        wanted = count * ceil_div(self.sequence_length, length)
        total = wanted + ceil_div(wanted, _SPARE_ONE_IN) if self.prompts else wanted
        batch_count = ceil_div(total, self._most_rows())
        rows = ceil_div(total, batch_count)
        batches: list[WriteBatch] = []
        with progress.task("Sampling text", batch_count * (length - 1)) as advance:
            for _ in range(batch_count):
                texts = self._start_texts(rows, length, generator)
                quantiles = [torch.rand(rows, 1, generator=generator) for _ in range(length - 1)]
                batches.append(partial(self._write_batch, texts, quantiles, advance))
            written = run_batches(batches)
        ids = torch.cat([batch["ids"] for batch in written])
        loops = torch.cat([batch["loops"] for batch in written]).tolist()
        kept = ids[self._rows_to_keep(ids, loops, wanted)]
        return kept.reshape(count, -1)[:, : self.sequence_length].contiguous()

    def _most_rows(self) -> int:
        length = min(self.text_length, self.sequence_length)
        return max(1, min(_MOST_ROWS, _most_cached_tokens(self.model.config) // length))

    def _start_texts(
        self, rows: int, length: int, generator: torch.Generator
    ) -> list[SyntheticText]:
        if self.prompts:
            return self.prompts.start_texts(rows, length, generator)
        return [SyntheticText([start_token(self.model, self.tokenizer)]) for _ in range(rows)]

    @torch.no_grad()
    def _write_batch(
        self,
        texts: Sequence[SyntheticText],
        quantiles: Sequence[Tensor],
        advance: Callable[[], None],
    ) -> dict[str, Tensor]:
        cache = None
        for step_quantiles in quantiles:
            last = torch.tensor([text.ids[-1:] for text in texts], device=device_of(self.model))
            output = self.model(input_ids=last, cache=cache, use_cache=True)
            cache = output.cache
            logits = self._at_temperature(output.logits[:, -1, : len(self.tokenizer)], texts)
            tokens = tokens_at_quantiles(logits, step_quantiles)[:, 0].tolist()
            for text, token in zip(texts, tokens, strict=True):
                text.offer(token)
            advance()
        return {
            "ids": torch.tensor([text.ids for text in texts]),
            "loops": torch.tensor([text.loops() for text in texts]),
        }

    def _at_temperature(self, logits: Tensor, texts: Sequence[SyntheticText]) -> Tensor:
        """Apply each text's temperature. One below 1 also cuts off the far tail."""
        if not self.prompts:
            return logits
        temperatures = torch.tensor([[text.temperature] for text in texts]).to(logits)
        logits = (logits - logits.amax(1, keepdim=True)).div_(temperatures)
        is_cut = (temperatures < 1) & (logits < math.log(_MIN_P))
        return logits.masked_fill_(is_cut, -torch.inf)

    def _rows_to_keep(self, ids: Tensor, loops: Sequence[bool], wanted: int) -> list[int]:
        """Drop texts that hold a test question, or that loop. If too few are left, some repeat."""
        rows = list(range(len(ids)))
        if self.prompts:
            texts = [self.tokenizer.decode(ids[row]) for row in rows]
            rows = [row for row in rows if not mentions_a_question(texts[row])] or rows
            if self.drops_loops:
                rows = [row for row in rows if not loops[row]] or rows
        return [rows[index % len(rows)] for index in range(wanted)]
