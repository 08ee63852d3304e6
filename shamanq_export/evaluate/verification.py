"""`verify`: how much of the teacher is left, measured through the engine that users run."""

import math
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from pathlib import Path

import torch
from torch import Tensor

from shamanq_formats import ShamanQError
from shamanq_formats.reader import PackedFile, read
from shamanq_runtime.engines.native.engine import NativeEngine
from shamanq_runtime.engines.protocol import Engine
from shamanq_runtime.engines.selection import open_engine, trained_context
from shamanq_runtime.extras import require_extra

from ..api.outputs import check_output
from ..data.corpus import sequence_length, tokenize
from ..data.question_files import read_questions
from ..data.questions import QUESTIONS, Question
from ..data.rows import lines_joined_by_blank_lines
from ..data.sources import SELF, SourceReader, names_a_data_set
from ..data.synthetic import TextWriter
from ..model.blocks import BlockRunner
from ..model.head import Head
from ..model.origin import Model, Tokenizer
from ..model.placement import place
from ..model.provenance import check_same_config, check_teacher, recorded_teacher
from ..model.structure import find_structure
from ..model.teacher import Teacher
from ..model.tracing import find_head
from ..plan.machine import describe, free_memory, out_of_memory_explained, pick_device
from ..progress import Progress
from ..seeds import generator_for
from .chat import REPLY_TOKENS, ChatEvaluation, prompt_ids
from .peers import check_peer, score_peer
from .results import TaskScores, VerifyOptions, VerifyResult
from .scores import Reference, engine_predictor, score_sequences

_SYNTHETIC_SEQUENCES = 16
_SYNTHETIC_LENGTH = 128
_HUB_CHARACTERS = 8_000_000
_SEQUENCES_WITH_SHORTCUTS = 16
_TOKENS_AT_ONCE = 1 << 13


@torch.no_grad()
@out_of_memory_explained("Try --device cpu, or a lower --seq-len.")
def run_verification(options: VerifyOptions, progress: Progress) -> VerifyResult:
    _check_options(options)
    file = read(options.file)
    origin = recorded_teacher(file.manifest, options.teacher, options.trust_remote_code)
    teacher = Teacher(origin, file=file)
    with teacher.files.reading():
        return _verify(options, file, teacher, progress)


def _verify(
    options: VerifyOptions, file: PackedFile, source: Teacher, progress: Progress
) -> VerifyResult:
    tokenizer = source.load_tokenizer()
    questions = _questions(options, tokenizer, file, progress)
    teacher, head = _load_teacher(options, source, file, progress)
    sequences = _sequences(options, teacher, tokenizer, progress)
    chat = ChatEvaluation(teacher, tokenizer, questions, progress)
    context = max([sequences.shape[1], *(len(ids) + REPLY_TOKENS for ids in chat.prompts)])
    exact_engine, usual_engine = _open_engines(options, file, context)
    tasks: TaskScores = {}
    if options.tasks:
        from .tasks import score_tasks

        tasks = score_tasks(options, teacher, tokenizer, progress)

    # The teacher's states are made as they are needed. Only those that are used again are kept.
    references = _references(teacher, sequences, progress)
    kept = list(references if options.against else islice(references, _SEQUENCES_WITH_SHORTCUTS))
    scores = score_sequences(engine_predictor(exact_engine), head, chain(kept, references))
    kl = float(scores.kl.mean())
    cost_of_shortcuts = 0.0
    if usual_engine is not exact_engine:
        first = kept[:_SEQUENCES_WITH_SHORTCUTS]
        with_shortcuts = score_sequences(engine_predictor(usual_engine), head, first)
        cost_of_shortcuts = float((with_shortcuts.kl - scores.kl[: len(first)]).mean())
    result = VerifyResult(
        perplexity=scores.perplexity,
        teacher_perplexity=scores.teacher_perplexity,
        kl=kl,
        generate_kl=kl + cost_of_shortcuts,
        top1_agreement=float(scores.agrees.mean()),
        tokens=scores.kl.numel(),
        windows=len(sequences),
        seq_len=sequences.shape[1],
        text=options.text or SELF,
        backend=exact_engine.backend,
        tasks=tasks,
        against=[score_peer(path, teacher, head, kept, progress) for path in options.against],
        chat=chat.scores(usual_engine, head) if questions else None,
    )
    if options.report:
        from .report import continuations, write_report

        samples = continuations(usual_engine, teacher, tokenizer, sequences)
        source.files.check()
        write_report(options, file, result, scores, samples)
    return result


def _check_options(options: VerifyOptions) -> None:
    for name, lowest in (("seq_len", 2), ("windows", 1), ("limit", 1)):
        value = getattr(options, name)
        if value is not None and value < lowest:
            raise ShamanQError(f"{name} must be at least {lowest}.")
    if options.tasks:
        require_extra("eval", "--tasks", "lm_eval", "accelerate")
    if options.against:
        require_extra("eval", "--against", "gguf")
    if options.report:
        require_extra("eval", "--report", "matplotlib")
        inputs = options.file, options.text, options.prompts, *options.against
        input_paths = [Path(path).resolve() for path in inputs if path]
        if options.report.resolve() in input_paths or options.report.is_dir():
            raise ShamanQError(
                f"{options.report} is an input or a folder. Choose another --report."
            )
        check_output(options.report, ": ShamAN-Q report</title>", "--report")


def _questions(
    options: VerifyOptions, tokenizer: Tokenizer, file: PackedFile, progress: Progress
) -> Sequence[Question]:
    if not (options.chat or options.prompts):
        return ()
    if not tokenizer.chat_template:
        progress.warn("The model has no chat template, so it is asked as `Question: … Answer:`.")
    questions = read_questions(options.prompts, options.encoding) if options.prompts else QUESTIONS
    context = trained_context(file)
    for question in questions:
        if len(prompt_ids(tokenizer, question.prompt)) + REPLY_TOKENS > context:
            raise ShamanQError(
                f"The prompt {question.prompt[:40]!r} and a reply of {REPLY_TOKENS} tokens do not "
                f"fit the model's context of {context:,}. Give shorter --prompts."
            )
    return questions


def _references(teacher: Model, sequences: Tensor, progress: Progress) -> Iterator[Reference]:
    """Run the teacher on several sequences at a time, so that it reads each block once for all."""
    length = sequences.shape[1]
    runner = BlockRunner(teacher, find_structure(teacher), length - 1)
    with progress.task("Scoring", len(sequences)) as advance:
        for group in sequences.split(max(_TOKENS_AT_ONCE // length, 1)):
            for ids, states in zip(group, runner.final_states(group[:, :-1]), strict=True):
                yield Reference(ids, states.cpu())
                advance()


def _load_teacher(
    options: VerifyOptions, source: Teacher, file: PackedFile, progress: Progress
) -> tuple[Model, Head]:
    """Load and place the teacher, after checking that the file and its peers were made from it.

    Its blocks stay on disk. Writing text would read them all for every token, so for that they are
    loaded, if they take at most half of the free memory.
    """
    origin = source.origin
    device = pick_device(options.device)
    check_teacher(file.manifest, source.hash_weights(), origin, progress)
    check_same_config(file.manifest, source.config, origin)
    teacher = source.load_copy(streamed=True)
    progress.note(f"Device of the teacher: {device} ({describe(device)}).")
    for path in options.against:
        check_peer(path, teacher, source.load_tokenizer())
    structure = find_structure(teacher)
    writes_text = options.text in (None, SELF) or any(
        (options.chat, options.prompts, options.tasks, options.report)
    )
    has_room = 4 * structure.parameters <= free_memory(device) // 2
    place(teacher, structure.blocks, device, offloaded=not (writes_text and has_room))
    head = find_head(teacher)
    if len(head.weight) != file.manifest.vocabulary:
        raise ShamanQError(
            f"{origin.name} has {len(head.weight):,} tokens and the file "
            f"{file.manifest.vocabulary:,}. Give --teacher the model that the file was made from."
        )
    return teacher, head


def _open_engines(options: VerifyOptions, file: PackedFile, context: int) -> tuple[Engine, Engine]:
    """Return the engine without its shortcuts, and as users run it. Only the native one has any."""
    exact = open_engine(file, options.backend, None, context, exact=True)
    if isinstance(getattr(exact, "inner", exact), NativeEngine):
        return exact, open_engine(file, "cpu", None, context)
    return exact, exact


def _sequences(
    options: VerifyOptions, teacher: Model, tokenizer: Tokenizer, progress: Progress
) -> Tensor:
    """Return the text to score, as [sequences, tokens]."""
    source = options.text
    if source is None or source == SELF:
        progress.note("No --text was given, so fresh samples from the teacher are scored.")
        length = sequence_length(options.seq_len, teacher.config, _SYNTHETIC_LENGTH)
        writer = TextWriter(teacher, tokenizer, length, length)
        count = options.windows or _SYNTHETIC_SEQUENCES
        return writer.write(count, generator_for(0, "verify"), progress)
    length = sequence_length(options.seq_len, teacher.config)
    reader = SourceReader(
        encoding=options.encoding,
        warn=progress.warn,
        hub_characters=_HUB_CHARACTERS,
        hub_split="test",
        join_rows=options.join_rows,
    )
    if options.join_rows and not names_a_data_set(source):
        documents = iter(lines_joined_by_blank_lines(reader.read(source)))
    else:
        documents = reader.documents(source)
    enough = (options.windows or math.inf) * length
    corpus = tokenize(
        source, documents, tokenizer, teacher.config.vocab_size, progress.warn, enough
    )
    sequences = corpus.consecutive_sequences(length, options.windows)
    if options.windows and len(sequences) < options.windows:
        progress.warn(f"{source} fills only {len(sequences)} sequences of {length:,} tokens.")
    return sequences
