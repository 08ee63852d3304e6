"""One self-contained HTML page on a verified file."""

from dataclasses import dataclass
from importlib.resources import files

import jinja2
from torch import Tensor

from shamanq_formats.atomic import written_aside
from shamanq_formats.reader import PackedFile
from shamanq_formats.sizes import format_size
from shamanq_runtime.engines.protocol import Engine

from ..api.inspect import summarize
from ..model.origin import Model, Tokenizer
from .greedy import decode_greedily, engine_step, model_step
from .plots import draw_plots
from .results import VerifyOptions, VerifyResult
from .scores import TokenScores
from .summary import headline, peer_rows, score_rows, task_rows, with_peers

_SAMPLES = 3
_PROMPT_TOKENS = 24
_NEW_TOKENS = 40


@dataclass(frozen=True, slots=True)
class Sample:
    prompt: str
    teacher: str
    student: str


def continuations(
    engine: Engine, teacher: Model, tokenizer: Tokenizer, sequences: Tensor
) -> list[Sample]:
    """Have both models continue the openings of the first sequences, greedily."""
    length = sequences.shape[1]
    prompt_tokens = min(_PROMPT_TOKENS, length // 2)
    new_tokens = min(_NEW_TOKENS, length - prompt_tokens)

    def shown(ids: list[int]) -> str:
        # Greedy text can be all line breaks, which would look like no text.
        return str(tokenizer.decode(ids)).replace("\n", "↵")

    samples = []
    for prompt in sequences[:_SAMPLES, :prompt_tokens].tolist():
        (of_teacher,) = decode_greedily(model_step(teacher, len(tokenizer)), [prompt], new_tokens)
        (of_student,) = decode_greedily(engine_step(engine, len(tokenizer)), [prompt], new_tokens)
        samples.append(Sample(shown(prompt), shown(of_teacher), shown(of_student)))
    return samples


def write_report(
    options: VerifyOptions,
    file: PackedFile,
    result: VerifyResult,
    scores: TokenScores,
    samples: list[Sample],
) -> None:
    assert options.report is not None
    summary = summarize(file)
    ratio = result.perplexity / result.teacher_perplexity
    source = files(__package__).joinpath("report.html.jinja").read_text("utf-8")
    page = jinja2.Template(source, autoescape=True, undefined=jinja2.StrictUndefined).render(
        name=options.file.name,
        summary=summary,
        size=format_size(summary.file_bytes),
        shrinkage=2 * summary.parameters / summary.file_bytes,
        headline=headline(result),
        replies=result.chat.replies if result.chat else [],
        ratio=ratio,
        limit=options.max_ppl_ratio,
        scores=score_rows(result),
        tasks=task_rows(result),
        plots=draw_plots(summary, scores, file.manifest.training, with_peers(result, options.file)),
        peers=peer_rows(result, options.file) if result.against else [],
        samples=samples,
    )
    with written_aside(options.report) as aside:
        aside.write_text(page, "utf-8", "replace")
