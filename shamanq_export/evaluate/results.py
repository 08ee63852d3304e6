"""What `verify` is asked, and what it finds."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from shamanq_runtime.engines.protocol import Backend

TaskScores = dict[str, dict[str, dict[str, float | None]]]  # task → metric → figure


@dataclass(frozen=True, slots=True, kw_only=True)
class Exchange:
    prompt: str
    teacher: str
    student: str
    teacher_right: bool | None  # None for a prompt with no known answer
    student_right: bool | None
    teacher_loops: bool
    student_loops: bool


@dataclass(frozen=True, slots=True, kw_only=True)
class ChatScores:
    kl: float  # on the teacher's replies
    prompts: int
    teacher_answers: int  # that it gets right
    answers_kept: int  # of those
    teacher_loops: int
    loops: int
    replies: list[Exchange]


@dataclass(frozen=True, slots=True, kw_only=True)
class PeerScores:
    file: str
    file_bytes: int
    perplexity: float
    kl: float


@dataclass(frozen=True, slots=True, kw_only=True)
class VerifyResult:
    perplexity: float
    teacher_perplexity: float
    kl: float  # from the teacher, in nats a token
    generate_kl: float  # with the shortcuts that `generate` takes
    top1_agreement: float
    tokens: int
    windows: int
    seq_len: int
    text: str  # the source, or "self"
    backend: str
    tasks: TaskScores = field(default_factory=dict)
    chat: ChatScores | None = None
    against: list[PeerScores] = field(default_factory=list)


@dataclass(frozen=True, slots=True, kw_only=True)
class VerifyOptions:
    file: Path
    teacher: str | None
    text: str | None
    seq_len: int | None
    windows: int | None
    encoding: str | None
    join_rows: bool
    backend: Backend
    device: str | None
    tasks: Sequence[str]
    task_folder: Path | None
    limit: int | None
    report: Path | None
    trust_remote_code: bool
    max_ppl_ratio: float | None = None
    chat: bool = False
    prompts: Path | None = None  # in place of the built-in ones
    against: Sequence[Path] = ()  # GGUF files of the same model
