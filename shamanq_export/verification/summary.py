"""The scores as rows of text, for the terminal and the report."""

from pathlib import Path

from .records import VerifyResult


def score_rows(result: VerifyResult) -> list[tuple[str, str]]:
    text = "fresh samples from the teacher" if result.text == "self" else result.text
    if Path(text).exists():
        text = Path(text).resolve().name  # a report is passed around, and must not give paths away
    return [
        ("perplexity", f"{result.perplexity:.2f}"),
        ("teacher perplexity", f"{result.teacher_perplexity:.2f}"),
        ("KL from the teacher", f"{result.kl:.4f} nats a token"),
        ("top-1 agreement", f"{result.top1_agreement:.1%}"),
        ("scored", f"{result.tokens:,} tokens of {text}, in windows of {result.seq_len:,}"),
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
