"""The parts of a model's reply and the markup around them, as its chat template shows them."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import regex

from ..options import Json
from . import conventions, markup, probes
from .call_learning import learn_calls
from .call_syntax import CallReader, CallSyntax
from .markup import Pattern
from .probes import ANSWER, THOUGHT, Prober

_REASONING_TAG = regex.compile(r"</([\w:]*(?:think|thought|reason)[\w:]*)>")
_ANSWER_TAG = regex.compile(r"<(response|answer)>\s*</\1>")


@dataclass(frozen=True, slots=True)
class Reasoning:
    opener: str
    closer: str


@dataclass(frozen=True, kw_only=True)
class ReplyFormat:
    reasonings: Sequence[Reasoning] = ()  # the template's own is the first
    has_own_reasoning: bool = False
    after_reasoning: str = ""  # between its closer and the start of the next part
    answer_opener: str = ""
    answer_closers: Sequence[str] = ()
    glue: Sequence[str] = ()  # all other markup between the parts
    call_syntax: CallSyntax = conventions.BARE_JSON  # in which calls are written
    call_readers: Sequence[CallReader] = field(default=(conventions.BARE_JSON,))
    renders_calls: bool = False

    @cached_property
    def texts(self) -> list[str]:
        """All of the markup. Special tokens in it must be decoded for the reader."""
        of_calls = [text for reader in self.call_readers for text in reader.texts]
        return [*self.reasoning_markers, *self.answer_closers, *self.glue, *of_calls]

    @cached_property
    def reasoning_markers(self) -> list[str]:
        return [text for part in self.reasonings for text in (part.opener, part.closer)]

    @cached_property
    def tags_within_content(self) -> list[str]:
        """The markers of reasoning that a client may send back within a reply's content.

        Those that also frame other parts of a turn are not among them, or a text could forge one.
        """
        framing = {atom for text in self.glue for atom in markup.atoms(text)}
        pairs = [markup.atoms(f"{part.opener} {part.closer}") for part in self.reasonings]
        return [atom for pair in pairs if pair[0] not in framing for atom in pair]

    @property
    def opening_of_reasoning(self) -> str:
        opener = self.reasonings[0].opener
        return opener if opener.endswith("|>") else f"{opener}\n"

    @cached_property
    def glue_pattern(self) -> Pattern:
        expressions = map(markup.expression, (*self.glue, *self.answer_closers))
        return regex.compile(rf"\s*+{markup.any_of(expressions)}")

    def open_reasoning(self, prompt: str) -> Reasoning | None:
        """Return the reasoning that a prompt ends by opening, if it does."""
        end = prompt.rstrip()
        return next((part for part in self.reasonings if end.endswith(part.opener)), None)


def learn_reply_format(
    prober: Prober, end_tokens: Collection[str], added_tokens: Collection[str]
) -> ReplyFormat:
    """`end_tokens` end a reply, so the markup from them on never reaches its reader."""
    samples = _Samples(prober, end_tokens)
    learned_reasoning = samples.reasoning
    reasonings = [learned_reasoning] if learned_reasoning else []
    for name in _REASONING_TAG.findall(prober.template.source):
        reasonings.append(Reasoning(f"<{name}>", f"</{name}>"))
    has_own_reasoning = bool(reasonings) or any(
        opener in prober.template.source for opener in conventions.USUAL_REASONING
    )
    usual = [Reasoning(*pair) for pair in conventions.USUAL_REASONING.items()]
    reasonings += sorted(usual, key=lambda part: part.opener not in prober.template.source)
    samples.closers = [part.closer for part in reasonings]

    before_answer, _, after_answer = samples.written(probes.reply(ANSWER)).partition(ANSWER)
    answer_opener = samples.without_reasoning(before_answer)
    after_reasoning, _ = markup.split_shared_end(samples.after_reasoning, answer_opener)
    gaps = [before_answer, after_answer, samples.after_reasoning]
    closers = [unit for unit in markup.units(after_answer)[:1] if _is_a_tag(unit)]
    prompt = prober.render([probes.ASKING]) or ""
    for name in _ANSWER_TAG.findall(prompt):  # the prompt itself may ask for tags
        gaps.append(f"<{name}>")
        closers.append(f"</{name}>")
    openers = {part.opener for part in reasonings}
    learned = ReplyFormat(
        reasonings=list(dict.fromkeys(reasonings)),
        has_own_reasoning=has_own_reasoning,
        after_reasoning=after_reasoning.strip(),
        answer_opener=answer_opener.strip(),
        answer_closers=closers,
        glue=[unit for gap in gaps for unit in markup.units(gap) if unit not in openers],
    )
    return _with_calls(learned, samples, after_answer, added_tokens)


def _is_a_tag(unit: str) -> bool:
    """Say whether a piece of markup is too odd to occur in an answer."""
    return len(unit) > 2 and unit[0] in "<["


class _Samples:
    """What the template writes for probe replies, up to the token that would end them."""

    def __init__(self, prober: Prober, end_tokens: Collection[str]) -> None:
        self.prober = prober
        self.closers: list[str] = []
        self.after_reasoning = ""
        self._end = regex.compile(markup.any_of(map(regex.escape, end_tokens)))
        self.reasoning = self._find_reasoning()

    def written(self, message: Json) -> str:
        return self._end.split(self.prober.written(message) or "", maxsplit=1)[0]

    def without_reasoning(self, text: str) -> str:
        """Drop the empty reasoning that many templates write before a reply that has none."""
        head = regex.split("probe", text, maxsplit=1)[0]
        ends = [head.rindex(closer) + len(closer) for closer in self.closers if closer in head]
        return text[max(ends, default=0) :]

    def _find_reasoning(self) -> Reasoning | None:
        """Some templates show reasoning only beside calls, or only as a part of the content."""
        with_answer = probes.reply(ANSWER, reasoning=THOUGHT)
        with_call = probes.reply(calls=[probes.call()], reasoning=THOUGHT)
        for message, as_part in (with_answer, False), (with_call, False), (with_answer, True):
            self.prober.try_shape(reasoning_as_part=as_part)
            before, thought, after = self.written(message).partition(THOUGHT)
            closer = next(iter(markup.atoms(after)), "")
            if not thought or "probe" in before or not markup.is_marker(closer):
                continue
            if message is with_answer:
                self.after_reasoning = after.partition(closer)[2].partition(ANSWER)[0]
            return Reasoning(before.strip() or self._end_of_the_prompt(), closer)
        self.prober.try_shape(reasoning_as_part=False)
        return None

    def _end_of_the_prompt(self) -> str:
        """Return the marker or the line with which the prompt itself opens the reasoning."""
        prompt = (self.prober.render([probes.ASKING]) or "").rstrip()
        last_line = prompt.rpartition("\n")[2]
        markers = [atom for atom in markup.atoms(last_line) if markup.is_marker(atom)]
        return last_line[last_line.rindex(markers[-1]) :] if markers else last_line


def _with_calls(
    learned: ReplyFormat, samples: _Samples, after_answer: str, added_tokens: Collection[str]
) -> ReplyFormat:
    def sample(calls: Sequence[Json]) -> str:
        written = samples.without_reasoning(samples.written(probes.reply(calls=calls)))
        without_end_of_turn, _ = markup.split_shared_end(written, after_answer)
        return without_end_of_turn.strip()

    syntax = learn_calls(sample)
    if syntax is None:
        prompt = samples.prober.render([probes.ASKING], with_tools=True) or ""
        if probes.TOOL_NAMES[0] not in prompt:
            return learned
        syntaxes = conventions.described_syntaxes(prompt, added_tokens)
        return replace(learned, call_syntax=syntaxes[0], call_readers=syntaxes)

    variants, glue = conventions.variants_of(syntax)
    closers = list(learned.answer_closers)
    if variants and samples.reasoning:  # every part of such a reply ends as its reasoning does
        closers.append(samples.reasoning.closer)
    return replace(
        learned,
        answer_closers=closers,
        glue=[*learned.glue, *glue],
        call_syntax=syntax,
        call_readers=[syntax, *variants],
        renders_calls=True,
    )
