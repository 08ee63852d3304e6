"""Read a user's own questions, for `verify --prompts`."""

import json
from pathlib import Path
from typing import Any

from shamanq_formats import ShamanQError

from .encoding import decode
from .questions import Question
from .records import csv_rows, json_rows
from .rows import column_name

_PROMPT_COLUMNS = ("prompt", "question")


def read_questions(path: Path, encoding: str | None) -> list[Question]:
    """Read a prompt from each line, or rows of JSON or CSV with `prompt` and perhaps `answers`."""
    text = decode(path.read_bytes(), str(path), encoding)
    if path.suffix.lower() in (".json", ".jsonl", ".ndjson"):
        questions = _questions_in_json(text, path)
    elif path.suffix.lower() in (".csv", ".tsv"):
        questions = _questions_in_table(text, path)
    else:
        questions = [Question(line.strip()) for line in text.split("\n") if line.strip()]
    if not questions:
        raise ShamanQError(f"{path} holds no prompt. Write one on each line.")
    return questions


def _questions_in_json(text: str, path: Path) -> list[Question]:
    rows = list(json_rows([text], str(path)))
    # Among objects, a bare string is no prompt: it is what is left of a row with only `answers`.
    if all(isinstance(row, str) for _, row in rows):
        return [_question({"prompt": row}, place) for place, row in rows]
    return [_question(row, place) for place, row in rows]


def _questions_in_table(text: str, path: Path) -> list[Question]:
    has_tabs = path.suffix.lower() == ".tsv"
    rows = csv_rows(lambda: iter([text]), str(path), tabs=has_tabs, columns=_PROMPT_COLUMNS)
    questions = []
    for place, row in rows:
        cells = {key: cell.strip() for key, cell in row.items() if cell and cell.strip()}
        if cells:
            questions.append(_question(cells, place))
    return questions


def _question(row: Any, place: str) -> Question:
    cells = {column_name(key): cell for key, cell in row.items()} if isinstance(row, dict) else {}
    prompt = cells.get("prompt", cells.get("question"))
    answers = cells.get("answers", cells.get("answer"))
    if answers is None:
        answers = []
    elif not isinstance(answers, list):
        answers = [answers]
    are_plain = all(isinstance(answer, str | int | float) for answer in answers)
    if not (isinstance(prompt, str) and prompt.strip() and are_plain):
        raise ShamanQError(
            f"{place} holds {json.dumps(row):.60}. Give each row a `prompt`, and if you like a "
            "list of `answers`, as text."
        )
    return Question(prompt, tuple(map(str, answers)))
