"""One self-contained HTML page on a verified file."""

from dataclasses import dataclass
from importlib.resources import files

import jinja2
import torch
from torch import Tensor

from shamanq_formats.atomic import written_aside
from shamanq_formats.reader import PackedFile
from shamanq_formats.sizes import format_size
from shamanq_runtime.engines.cursor import Cursor
from shamanq_runtime.engines.protocol import Engine

from ..commands.inspect import summarize
from ..models.placement import device_of
from ..models.teacher import Model, Tokenizer
from ..scoring.windows import TokenScores
from .plots import draw_plots
from .records import Check, VerifyResult
from .summary import headline, peer_rows, score_rows, task_rows, with_peers

_SAMPLES, _PROMPT_TOKENS, _NEW_TOKENS = 3, 24, 40


@dataclass(frozen=True, slots=True)
class Sample:
    prompt: str
    teacher: str
    student: str


def continuations(
    engine: Engine, teacher: Model, tokenizer: Tokenizer, windows: Tensor
) -> list[Sample]:
    """Both models continue the openings of the scored windows, greedily."""
    given = min(_PROMPT_TOKENS, windows.shape[1] // 2)
    samples, cursor = [], Cursor(engine)
    for prompt in windows[:_SAMPLES, :given].tolist():
        taught, learnt, cache = list(prompt), list(prompt), None
        for length in range(given, min(given + _NEW_TOKENS, windows.shape[1])):
            start = 0 if cache is None else length - 1
            ids = torch.tensor([taught[start:]], device=device_of(teacher))
            output = teacher(input_ids=ids, cache=cache, use_cache=True)
            cache = output.cache
            taught.append(int(output.logits[0, -1, : len(tokenizer)].argmax()))
            learnt.append(int(cursor.forward(learnt[start:], start)[0, : len(tokenizer)].argmax()))
        texts = map(tokenizer.decode, (prompt, taught[given:], learnt[given:]))
        # Greedy text can be all line breaks, which would look like no text.
        samples.append(Sample(*(text.replace("\n", "↵") for text in texts)))
    return samples


def write_report(
    check: Check, file: PackedFile, result: VerifyResult, scores: TokenScores, samples: list[Sample]
) -> None:
    assert check.report is not None
    summary, ratio = summarize(file), result.perplexity / result.teacher_perplexity
    source = files(__package__).joinpath("report.html.jinja").read_text("utf-8")
    page = jinja2.Template(source, autoescape=True, undefined=jinja2.StrictUndefined).render(
        name=check.file.name,
        summary=summary,
        size=format_size(summary.file_bytes),
        shrinkage=2 * summary.parameters / summary.file_bytes,
        headline=headline(result),
        replies=result.chat.replies if result.chat else [],
        ratio=ratio,
        limit=check.max_ppl_ratio,
        scores=score_rows(result),
        tasks=task_rows(result),
        plots=draw_plots(summary, scores, file.manifest.training, with_peers(result, check.file)),
        peers=peer_rows(result, check.file) if result.against else [],
        samples=samples,
    )
    with written_aside(check.report) as aside:
        aside.write_text(page, "utf-8", "replace")
