"""The model that is quantized. Every command reads its teacher through this class."""

from collections.abc import Mapping
from dataclasses import replace
from datetime import datetime
from typing import Any

from shamanq_formats.reader import PackedFile

from . import provenance
from .loading import load_model, load_skeleton, load_streamed
from .origin import Model, Origin, Tokenizer, generation_settings, load_config, portable
from .pooling import read_pooling
from .structure import find_structure
from .teacher_files import FileWatch, hash_settings_files
from .tokenizer import TEMPLATE_DATE, load_tokenizer, tokenizer_assets, tokenizer_from, with_date
from .weight_files import check_formats_agree, check_weight_files


class Teacher:
    """Making one reads only the config. Each other part is loaded once, when it is asked for.

    Given the packed `file` of its student, only the config and the weights are read. The tokenizer
    and the generation config then come from that file, which has them as its run read them.
    """

    def __init__(
        self,
        origin: Origin,
        *,
        file: PackedFile | None = None,
        template_date: datetime = TEMPLATE_DATE,
    ) -> None:
        self.origin = origin
        self.template_date = template_date
        self.files = FileWatch(origin)
        self.config = load_config(origin)
        check_weight_files(origin)
        pooling = None if file else read_pooling(origin)
        self._pooling_asset = pooling.as_asset() if pooling else {}
        if file:
            self.config.tie_word_embeddings = bool(file.manifest.tied)
        self.structure = find_structure(load_skeleton(self.config, origin.trusted))
        self._file = file
        self._assets: Mapping[str, str] | None = file.assets if file else None
        self._tokenizer: Tokenizer | None = None
        self._settings_hashes: dict[str, str] = {}
        self._model: Model | None = None
        self._weights_sha256: str | None = None

    def untie_head(self) -> None:
        """Take the head for a matrix of its own, though the config calls it tied."""
        self.config.tie_word_embeddings = False
        untied = find_structure(load_skeleton(self.config, self.origin.trusted))
        self.structure = replace(untied, replayed_turns=self.structure.replayed_turns)

    def load_tokenizer(self) -> Tokenizer:
        if self._tokenizer is None:
            if self._file:
                tokenizer = tokenizer_from(self._file.assets)
            else:
                tokenizer = load_tokenizer(self.origin)
                self._settings_hashes = hash_settings_files(self.origin) | self._pooling_asset
            self._tokenizer = with_date(tokenizer, self.template_date)
        return self._tokenizer

    def load_assets(self) -> Mapping[str, str]:
        """Return the tokenizer's files and any pooling, as the packed result is to hold them."""
        if self._assets is None:
            self._assets = tokenizer_assets(self.load_tokenizer()) | self._pooling_asset
        return self._assets

    def load_original(self) -> Model:
        """Return the model with its large weights on disk. Never place or change it."""
        if self._model is None:
            self._model = self.load_copy(streamed=True)
        return self._model

    def load_copy(self, *, streamed: bool) -> Model:
        """Load a model for the caller to place. A `streamed` one has its large weights on disk."""
        with self.files.reading():
            model = load_streamed(self.origin) if streamed else load_model(self.origin)
        if self._file:
            ends = self._file.manifest.generation_config.get("eos_token_id")
            model.generation_config.eos_token_id = ends
        return model

    def read_generation_settings(self) -> dict[str, Any]:
        """Return the generation config as it is written, with no model loaded."""
        if self._file:
            return self._file.manifest.generation_config
        return generation_settings(self.origin)

    def configs_to_pack(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """Return the config and the generation config, as the packed result is to hold them."""
        if self._file:
            return self._file.manifest.config, self._file.manifest.generation_config
        model = self.load_original()
        generation = portable(model.generation_config)
        stated = {key: value for key, value in generation.items() if value is not None}
        return portable(model.config), stated

    def hash_settings(self) -> dict[str, str]:
        """Return a hash of each of the teacher's files that is read, beside config and weights."""
        self.load_tokenizer()
        return self._settings_hashes

    def hash_weights(self) -> str:
        """Read every weight, refuse any that is not finite, and return their hash."""
        if self._weights_sha256 is None:
            with self.files.reading():
                check_formats_agree(self.origin)
                self._weights_sha256 = provenance.weights_sha256(self.load_original(), self.origin)
        return self._weights_sha256
