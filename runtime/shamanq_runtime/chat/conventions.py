"""What models write though their templates do not show it. All else is learned by probing."""

from collections.abc import Iterable
from dataclasses import replace

import regex

from .call_bodies import ArgumentObject, CallObject, Pairs
from .call_syntax import CallSyntax
from .markup import NAME

# Many templates leave out all reasoning. A reply that begins with one of these has some.
USUAL_REASONING = {
    "<think>": "</think>",
    "[THINK]": "[/THINK]",
    "<|channel>thought": "<channel|>",
}

# For a template that knows no tools, and for one that names no tag for its calls.
BARE_JSON = CallSyntax(first="", body=CallObject())

# gpt-oss names the tool after the channel, where its template names it before.
_HARMONY_MARK = "<|channel|>commentary"
_HARMONY_CALLS = tuple(
    CallSyntax(
        first=f"<|channel|>{channel} to=functions.{NAME}{kind}<|message|>", body=ArgumentObject()
    )
    for channel in ("commentary", "analysis")
    for kind in (" <|constrain|>json", " json", " code", "")
)
_HARMONY_GLUE = (_HARMONY_MARK, "<|constrain|>json")

PYTHON_CALLS = CallSyntax(
    first=f"[{NAME}(",
    body=Pairs(
        before_key="",
        before_text="=",
        before_other="=",
        after_value="",
        separator=", ",
        after_last=")",
        has_quotes=True,
    ),
    tail=")",
    following=f", {NAME}(",
    closing="]",
)
# LFM2's tokenizer has these tags, and some of its templates do not show them.
_PYTHON_LIST = replace(
    PYTHON_CALLS, first=f"<|tool_call_start|>[{NAME}(", closing="]<|tool_call_end|>"
)

_CALL_TAG = regex.compile(
    r"[<\[][^\s<>\[\]]{0,20}(?:tool|function).?calls?[^\s<>\[\]]{0,20}[>\]]", regex.I
)
_CLOSES = regex.compile(r"/|end|suffix", regex.I)


def variants_of(syntax: CallSyntax) -> tuple[tuple[CallSyntax, ...], tuple[str, ...]]:
    """Return other ways in which a model of this syntax writes calls, and the glue between them."""
    if _HARMONY_MARK in syntax.first:
        return _HARMONY_CALLS, _HARMONY_GLUE
    return (), ()


def described_syntaxes(prompt: str, added_tokens: Iterable[str]) -> list[CallSyntax]:
    """Return the syntaxes of a template that shows tools but no calls, the likeliest first.

    Its `prompt` may tell the model which tags to use, and else the tokenizer may have some.
    """
    tokens = " ".join(added_tokens)
    tags = _CALL_TAG.findall(prompt) + _CALL_TAG.findall(tokens)
    opener = next((tag for tag in tags if not _CLOSES.search(tag)), None)
    if opener is None or _PYTHON_LIST.first.startswith(opener):
        likeliest = [_PYTHON_LIST, BARE_JSON]
        return likeliest if opener else likeliest[::-1]

    closer = next((tag for tag in tags if _CLOSES.search(tag)), "")
    example = regex.search(rf"{regex.escape(opener)}(\s*)\{{", prompt)
    if example and closer:
        space = example[1]
        tagged = CallSyntax(first=opener + space, body=CallObject(), tail=space + closer)
    else:
        tagged = CallSyntax(
            first=f"{opener}[", body=CallObject(), following=", ", closing=f"]{closer}"
        )
    if opener.startswith("<|"):
        # Granite 3.1 is told to write <|tool_call|>, and leaves out the bars.
        return [tagged, replace(tagged, first=tagged.first.replace("|", "")), BARE_JSON]
    return [tagged, BARE_JSON]
