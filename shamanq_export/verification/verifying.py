"""`verify`: how much of the teacher is left, measured through the engine that users run."""

import math
import os
from collections.abc import Sequence
from itertools import chain, islice
from pathlib import Path

import torch
from torch import Tensor

from shamanq_formats import ShamanQError
from shamanq_formats.reader import PackedFile, read
from shamanq_runtime.engines.native.engine import NativeEngine
from shamanq_runtime.engines.protocol import Backend
from shamanq_runtime.engines.selection import open_engine, trained_context
from shamanq_runtime.extras import require_extra

from ..commands.outputs import check_output
from ..data.plain_questions import QUESTIONS, Question
from ..data.rows import lines_joined_by_blank_lines
from ..data.sampling import Sampler
from ..data.sources import SELF, SourceReader, names_a_data_set
from ..data.windows import tokenize, window_length
from ..models import teacher as teachers
from ..models.fingerprints import weights_sha256
from ..models.placement import place
from ..models.recorded import check_teacher, recorded_teacher
from ..models.replay import find_head
from ..models.structure import find_structure
from ..pipeline.job import listed
from ..plan.machine import describe, free_memory, out_of_memory_explained, pick_device
from ..progress import Progress
from ..scoring.windows import engine_predictor, score_windows, teacher_states
from ..seeds import generator_for
from .chat import REPLY_TOKENS, ChatEvaluation, prompt_ids, read_questions
from .peers import check_peer, score_peer
from .records import Check, TaskScores, VerifyResult

_SAMPLED_WINDOWS, _SAMPLED_LENGTH = 16, 128
_HUB_CHARACTERS = 8_000_000
_WINDOWS_WITH_SHORTCUTS = 16


def verify(
    file: str | os.PathLike[str],
    *,
    teacher: str | os.PathLike[str] | None = None,
    text: str | os.PathLike[str] | None = None,
    seq_len: int | None = None,
    windows: int | None = None,
    encoding: str | None = None,
    join_rows: bool = False,
    backend: Backend = "auto",
    device: str | None = None,
    tasks: Sequence[str] = (),
    task_folder: str | os.PathLike[str] | None = None,
    limit: int | None = None,
    report: str | os.PathLike[str] | None = None,
    trust_remote_code: bool = False,
    chat: bool = False,
    prompts: str | os.PathLike[str] | None = None,
    against: str | os.PathLike[str] | Sequence[str | os.PathLike[str]] = (),
) -> VerifyResult:
    """With no `text`, fresh samples from the teacher are scored.

    With `chat`, both models also answer built-in questions, or those in the file `prompts`.
    The GGUF files in `against` are scored on the same tokens.
    """
    check = Check(
        file=Path(file),
        teacher=None if teacher is None else os.fspath(teacher),
        text=None if text is None else os.fspath(text),
        seq_len=seq_len,
        windows=windows,
        encoding=encoding,
        join_rows=join_rows,
        backend=backend,
        device=device,
        tasks=tasks.split(",") if isinstance(tasks, str) else tasks,
        task_folder=None if task_folder is None else Path(task_folder),
        limit=limit,
        report=None if report is None else Path(report),
        trust_remote_code=trust_remote_code,
        chat=chat,
        prompts=None if prompts is None else Path(prompts),
        against=[*map(Path, listed(against))],
    )
    return run_check(check, Progress())


@torch.no_grad()
@out_of_memory_explained("Try --device cpu, or a lower --seq-len.")
def run_check(check: Check, progress: Progress) -> VerifyResult:
    _refuse_bad(check)
    file = read(check.file)
    origin = recorded_teacher(file.manifest, check.teacher, check.trust_remote_code)
    tokenizer = teachers.load_tokenizer(origin)
    questions = _questions(check, tokenizer, file, progress)
    device, teacher = pick_device(check.device), teachers.load_model(origin)
    progress.note(f"Device of the teacher: {device} ({describe(device)}).")
    check_teacher(file.manifest, weights_sha256(teacher, origin), origin, progress)
    for path in check.against:
        check_peer(path, teacher, tokenizer)
    _place(teacher, device)
    head = find_head(teacher)
    if len(head.weight) != file.manifest.vocabulary:
        raise ShamanQError(
            f"{origin.name} has {len(head.weight):,} tokens and the file "
            f"{file.manifest.vocabulary:,}. Give --teacher the model that the file was made from."
        )
    windows = _windows(check, teacher, tokenizer, progress)
    evaluation = ChatEvaluation.of(teacher, tokenizer, questions, progress)
    context = max([windows.shape[1], *(len(ids) + REPLY_TOKENS for ids in evaluation.prompts)])
    engine = usual = open_engine(file, check.backend, None, context, exact=True)
    if isinstance(getattr(engine, "inner", engine), NativeEngine):  # only it has shortcuts
        usual = open_engine(file, "cpu", None, context)
    tasks: TaskScores = {}
    if check.tasks:
        from .tasks import score_tasks

        tasks = score_tasks(check, teacher, tokenizer, progress)
    taught = (
        (ids, teacher_states(teacher, ids)) for ids in progress.track(list(windows), "Scoring")
    )
    first = list(taught if check.against else islice(taught, _WINDOWS_WITH_SHORTCUTS))
    scores = score_windows(engine_predictor(engine), head, chain(first, taught))
    kl = generate_kl = float(scores.kl.mean())
    if usual is not engine:
        quick = score_windows(engine_predictor(usual), head, first[:_WINDOWS_WITH_SHORTCUTS]).kl
        generate_kl += float((quick - scores.kl[: len(quick)]).mean())
    peers = [score_peer(path, teacher, head, first, progress) for path in check.against]
    result = VerifyResult(
        perplexity=scores.perplexity,
        teacher_perplexity=scores.teacher_perplexity,
        kl=kl,
        generate_kl=generate_kl,
        top1_agreement=float(scores.agrees.mean()),
        tokens=scores.kl.numel(),
        windows=len(windows),
        seq_len=windows.shape[1],
        text=check.text or SELF,
        backend=engine.backend,
        tasks=tasks,
        against=peers,
        chat=evaluation.scores(usual, head, progress) if questions else None,
    )
    if check.report:
        from .report import continuations, write_report

        samples = continuations(usual, teacher, tokenizer, windows)
        write_report(check, file, result, scores, samples)
    return result


def _questions(
    check: Check, tokenizer: teachers.Tokenizer, file: PackedFile, progress: Progress
) -> Sequence[Question]:
    if not (check.chat or check.prompts):
        return ()
    if not tokenizer.chat_template:
        progress.warn("The model has no chat template, so it is asked as `Question: … Answer:`.")
    given = check.prompts and read_questions(check.prompts, check.encoding)
    for question in given or QUESTIONS:
        if len(prompt_ids(tokenizer, question.prompt)) + REPLY_TOKENS > trained_context(file):
            raise ShamanQError(
                f"The prompt {question.prompt[:40]!r} and a reply of {REPLY_TOKENS} tokens do not "
                f"fit the model's context of {trained_context(file):,}. Give shorter --prompts."
            )
    return given or QUESTIONS


def _place(teacher: teachers.Model, device: torch.device) -> None:
    structure = find_structure(teacher)
    offloaded = 4 * structure.parameters > free_memory(device) // 2
    place(teacher, structure.blocks, device, offloaded=offloaded)


def _refuse_bad(check: Check) -> None:
    for name, lowest in (("seq_len", 2), ("windows", 1), ("limit", 1)):
        if (value := getattr(check, name)) is not None and value < lowest:
            raise ShamanQError(f"{name} must be at least {lowest}.")
    if check.tasks:
        require_extra("eval", "--tasks", "lm_eval", "accelerate")
    if check.against:
        require_extra("eval", "--against", "gguf")
    if check.report:
        require_extra("eval", "--report", "matplotlib")
        given = check.file, check.text, check.prompts, *check.against
        inputs = [Path(path).resolve() for path in given if path]
        if check.report.resolve() in inputs or check.report.is_dir():
            raise ShamanQError(f"{check.report} is an input or a folder. Choose another --report.")
        check_output(check.report, ": ShamAN-Q report</title>", "--report")


def _windows(
    check: Check, teacher: teachers.Model, tokenizer: teachers.Tokenizer, progress: Progress
) -> Tensor:
    if check.text is None or check.text == SELF:
        progress.note("No --text was given, so fresh samples from the teacher are scored.")
        length = window_length(check.seq_len, teacher.config, _SAMPLED_LENGTH)
        count, generator = check.windows or _SAMPLED_WINDOWS, generator_for(0, "verify")
        return Sampler(teacher, tokenizer, length, length).windows(count, generator, progress)
    length = window_length(check.seq_len, teacher.config)
    reader = SourceReader(check.encoding, progress.warn, _HUB_CHARACTERS, "test", check.join_rows)
    joins = check.join_rows and not names_a_data_set(check.text)
    documents = (
        lines_joined_by_blank_lines(reader.read(check.text))
        if joins
        else reader.documents(check.text)
    )
    rows, enough = teacher.config.vocab_size, (check.windows or math.inf) * length
    corpus = tokenize(check.text, documents, tokenizer, rows, progress.warn, enough)
    windows = corpus.consecutive_windows(length, check.windows)
    if check.windows and len(windows) < check.windows:
        progress.warn(f"{check.text} fills only {len(windows)} windows of {length:,} tokens.")
    return windows
