"""The scores as rows of text, for the terminal and the report."""

from pathlib import Path

from shamanq_formats.sizes import format_size

from .results import ChatScores, PeerScores, VerifyResult
from .verdict import verdict

PEER_TITLES = "file", "size", "perplexity", "KL"

_SHARES = (1, "all"), (0.9, "nearly all"), (0.65, "most"), (0.4, "about half"), (0, "few")


def score_rows(result: VerifyResult) -> list[tuple[str, str]]:
    text = "fresh samples from the teacher" if result.text == "self" else result.text
    if Path(text).exists():
        text = Path(text).resolve().name  # a report is passed around, and must not give paths away
    return [
        ("perplexity", f"{result.perplexity:.2f}"),
        ("teacher perplexity", f"{result.teacher_perplexity:.2f}"),
        ("KL from the teacher", f"{result.kl:.4f} nats a token"),
        ("as generate runs it", f"{result.generate_kl:.4f} nats a token"),
        ("top-1 agreement", f"{result.top1_agreement:.1%}"),
        ("scored", f"{result.tokens:,} tokens of {text}, in sequences of {result.seq_len:,}"),
        *(_chat_rows(result.chat) if result.chat else ()),
    ]


def _chat_rows(chat: ChatScores) -> list[tuple[str, str]]:
    kept = ("answers kept", f"{chat.answers_kept} of the teacher's {chat.teacher_answers}")
    return [
        ("KL on its replies", f"{chat.kl:.4f} nats a token"),
        *([kept] if chat.teacher_answers else []),
        (
            "replies that loop",
            f"{chat.loops} of {chat.prompts}; the teacher's, {chat.teacher_loops}",
        ),
    ]


def headline(result: VerifyResult) -> str:
    """Say in one or two plain sentences how good the file is."""
    chat = result.chat
    if not chat:
        return f"On this text, {verdict(result.kl)}."
    loops = f"loops in {chat.loops} of {chat.prompts} replies"
    if not chat.teacher_answers:
        return f"In a chat, {verdict(chat.kl)}. It {loops}."
    share = chat.answers_kept / chat.teacher_answers
    words = next(words for least, words in _SHARES if share >= least)
    return (
        f"It still gives {words} of its teacher's right answers, {chat.answers_kept} of "
        f"{chat.teacher_answers}, and {loops}."
    )


def with_peers(result: VerifyResult, file: Path) -> list[PeerScores]:
    """Return the scores of our file, and then those of the files that it was set against."""
    scores = {"perplexity": result.perplexity, "kl": result.kl}
    return [PeerScores(file=str(file), file_bytes=file.stat().st_size, **scores), *result.against]


def peer_rows(result: VerifyResult, file: Path) -> list[tuple[str, str, str, str]]:
    return [
        (Path(row.file).name, format_size(row.file_bytes), f"{row.perplexity:.2f}", f"{row.kl:.4f}")
        for row in with_peers(result, file)
    ]


def task_rows(result: VerifyResult) -> list[tuple[str, str, str, str]]:
    def cell(figures: dict[str, float | None], side: str) -> str:
        error = figures[f"{side}_stderr"]
        return f"{figures[side]:.3f}" + ("" if error is None else f" ± {error:.3f}")

    return [
        (task, metric, cell(figures, "teacher"), cell(figures, "student"))
        for task, metrics in result.tasks.items()
        for metric, figures in metrics.items()
    ]
