"""The model that is to be quantized."""

from collections.abc import Mapping

from . import provenance
from .loading import load_skeleton, load_streamed
from .origin import Config, Model, Origin, Tokenizer
from .structure import find_structure
from .tokenizer import load_tokenizer, tokenizer_assets


class Teacher:
    """Making one reads only the config. Each other part is loaded once, when it is asked for."""

    def __init__(
        self, origin: Origin, config: Config, assets: Mapping[str, str] | None = None
    ) -> None:
        """`assets` take the place of the teacher's own tokenizer files in the packed result."""
        self.origin = origin
        self.config = config
        self.structure = find_structure(load_skeleton(config, origin.trusted))
        self._assets = assets
        self._tokenizer: Tokenizer | None = None
        self._model: Model | None = None
        self._weights_sha256: str | None = None

    def load_tokenizer(self) -> Tokenizer:
        if self._tokenizer is None:
            self._tokenizer = load_tokenizer(self.origin)
        return self._tokenizer

    def load_assets(self) -> Mapping[str, str]:
        """Return the tokenizer's files, as the packed result is to hold them."""
        if self._assets is None:
            self._assets = tokenizer_assets(self.load_tokenizer())
        return self._assets

    def load_original(self) -> Model:
        """Return the model with its large weights on disk. Never place or change it."""
        if self._model is None:
            self._model = load_streamed(self.origin)
        return self._model

    def hash_weights(self) -> str:
        """Read every weight, refuse any that is not finite, and return their hash."""
        if self._weights_sha256 is None:
            self._weights_sha256 = provenance.weights_sha256(self.load_original(), self.origin)
        return self._weights_sha256
