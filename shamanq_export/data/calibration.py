"""The calibration text of a run: read first, so that a bad source fails before any long work."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..models.teacher import Model, Tokenizer
from ..progress import Progress
from ..recipe import Recipe
from ..seeds import generator_for
from .sampling import sample_windows
from .sources import SELF, SourceReader
from .windows import Corpus, fingerprint, interleave, share_out, tokenize

_ENCYCLOPAEDIA = "Salesforce/wikitext:wikitext-2-raw-v1:train"
_WEB = "allenai/c4:en:train"
_CONVERSATIONS = "HuggingFaceH4/ultrachat_200k:default:train_sft"
_CHARACTERS_STREAMED_PER_TOKEN = 40  # about ten times the text, to draw windows from


@dataclass(frozen=True, slots=True)
class Calibration:
    recipe: Recipe
    corpora: list[Corpus]
    from_teacher: bool

    @property
    def tokens(self) -> int:
        return sum(corpus.tokens for corpus in self.corpora)

    @property
    def sha256(self) -> str | None:
        return fingerprint(self.corpora) if self.corpora else None

    def shares(self) -> list[int]:
        """How many windows each corpus gives, and then the teacher."""
        available = [len(corpus.covering_windows(self.recipe.seq_len)) for corpus in self.corpora]
        return share_out(self.recipe.samples, [*available, self.recipe.samples * self.from_teacher])

    def windows(self, model: Model, tokenizer: Tokenizer, progress: Progress) -> Tensor:
        recipe, (*shares, sampled) = self.recipe, self.shares()
        generator = generator_for(recipe.seed, "calibration")
        parts = []
        for corpus, share in zip(self.corpora, shares, strict=True):
            windows = corpus.covering_windows(recipe.seq_len)
            parts.append(windows[torch.randperm(len(windows), generator=generator)[:share]])
        if sampled:
            shape = sampled, recipe.seq_len
            parts.append(
                sample_windows(model, tokenizer, shape, recipe.self_length, generator, progress)
            )
        return interleave(parts)


def read_calibration(
    sources: Sequence[str],
    recipe: Recipe,
    tokenizer: Tokenizer,
    rows: int,
    encoding: str | None,
    progress: Progress,
) -> Calibration:
    sources = sources or _default_sources(recipe, tokenizer)
    characters = recipe.samples * recipe.seq_len * _CHARACTERS_STREAMED_PER_TOKEN
    reader = SourceReader(encoding, progress.warn, characters)
    corpora = [tokenize(s, reader.read(s), tokenizer, rows) for s in sources if s != SELF]
    calibration = Calibration(recipe, corpora, SELF in sources)
    if (windows := sum(calibration.shares())) < recipe.samples:
        progress.warn(
            f"The calibration text fills {windows} of the {recipe.samples} windows asked for. "
            "More text gives a better model."
        )
    return calibration


def warn_if_thin(windows: Tensor, widest: int, progress: Progress) -> None:
    pairs = torch.stack([windows[:, :-1].flatten(), windows[:, 1:].flatten()], 1)
    if (distinct := len(pairs.unique(dim=0))) < widest:
        progress.warn(
            f"Too little calibration data: {windows.numel():,} tokens with {distinct:,} distinct "
            f"pairs, for layers up to {widest:,} wide. Give more text, and more varied text."
        )


def _default_sources(recipe: Recipe, tokenizer: Tokenizer) -> list[str]:
    mix = [_ENCYCLOPAEDIA, _WEB] + ([_CONVERSATIONS] if tokenizer.chat_template else [])
    return {"self": [SELF], "wikitext": [_ENCYCLOPAEDIA], "mix": mix}[recipe.default_text]
