"""Fill in the middle: the prompt for a model whose tokenizer has the tokens for it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from .chat.prompts import ChatPrompt
from .options import RequestError
from .vocabulary import Vocabulary


@dataclass(frozen=True, slots=True)
class Infill:
    """A request for the text between `prefix` and `suffix`."""

    prefix: str
    suffix: str
    other_files: Sequence[tuple[str, str]] = ()  # each with its name and its text


@dataclass(frozen=True, slots=True)
class _Markers:
    prefix: str
    suffix: str
    middle: str | None  # None if the suffix comes first, and the model continues the prefix


_FAMILIES = (
    _Markers("<|fim_prefix|>", "<|fim_suffix|>", "<|fim_middle|>"),  # Qwen, CodeGemma
    _Markers("<fim_prefix>", "<fim_suffix>", "<fim_middle>"),  # StarCoder, Granite
    _Markers("<fim-prefix>", "<fim-suffix>", "<fim-middle>"),  # SantaCoder
    _Markers("<｜fim▁begin｜>", "<｜fim▁hole｜>", "<｜fim▁end｜>"),  # DeepSeek
    _Markers("<|code_prefix|>", "<|code_suffix|>", "<|code_middle|>"),  # GLM
    _Markers("▁<PRE>", "▁<SUF>", "▁<MID>"),  # Code Llama
    _Markers("[PREFIX]", "[SUFFIX]", None),  # Codestral
)
_FILE_SEPARATORS = ("<|file_sep|>", "<file_sep>", "<|file_separator|>")
_ENDS = ("<|endoftext|>", "<|fim_pad|>", "<fim_pad>", "<|repo_name|>", "<|EOT|>", "▁<EOT>")
_NAME_OF_THE_FILE = "current"


def can_infill(has_token: Callable[[str], bool]) -> bool:
    return _markers_of(has_token) is not None


def infill_prompt(
    request: Infill, vocabulary: Vocabulary, plain_ids: Callable[[str], list[int]]
) -> ChatPrompt:
    """`plain_ids` tokenizes the user's texts, so that a marker within them stays text."""
    markers = _markers_of(lambda token: vocabulary.id_of(token) is not None)
    if markers is None:
        raise RequestError(
            "This model cannot fill in the middle: its tokenizer has no tokens for that, such as "
            "<|fim_prefix|>. Leave out the suffix, or use a model for code."
        )

    def ids_of(*tokens: str | None) -> list[int]:
        rows = (vocabulary.id_of(token) for token in tokens if token)
        return [row for row in rows if row is not None]

    ids, _ = vocabulary.added_around()
    separator = ids_of(*_FILE_SEPARATORS)[:1]
    for name, text in request.other_files:
        ids += separator + plain_ids(f"{name}\n{text}" if separator else f"{text}\n\n")
    if request.other_files and separator:
        ids += separator + plain_ids(f"{_NAME_OF_THE_FILE}\n")

    prefix = ids_of(markers.prefix) + plain_ids(request.prefix)
    suffix = ids_of(markers.suffix) + plain_ids(request.suffix)
    ids += prefix + suffix + ids_of(markers.middle) if markers.middle else suffix + prefix
    ends = ids_of(*_ENDS, *_FILE_SEPARATORS, markers.prefix, markers.suffix, markers.middle)
    return ChatPrompt(vocabulary.checked(ids), end_ids=frozenset(ends))


def _markers_of(has_token: Callable[[str], bool]) -> _Markers | None:
    for markers in _FAMILIES:
        if all(map(has_token, filter(None, (markers.prefix, markers.suffix, markers.middle)))):
            return markers
    return None
