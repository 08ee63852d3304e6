"""Read a user's own questions, for `verify --prompts`."""

import json
from pathlib import Path
from typing import Any

from shamanq_formats import ShamanQError

from .columns import cells_of, check_unread, first_filled
from .encoding import decode
from .lists_in_cells import list_in, looks_like_a_list
from .questions import Question
from .records import csv_rows, json_rows

_PROMPT_COLUMNS = ("prompt", "question")
_ANSWER_COLUMNS = ("answers", "answer")


def read_questions(path: Path, encoding: str | None) -> list[Question]:
    """Read a prompt from each line, or rows of JSON or CSV with `prompt` and perhaps `answers`."""
    text = decode(path.read_bytes(), str(path), encoding)
    suffix = path.suffix.lower()
    if suffix in (".json", ".jsonl", ".ndjson"):
        rows = list(json_rows([text], str(path)))
    elif suffix in (".csv", ".tsv"):
        has_tabs = suffix == ".tsv"
        table = csv_rows(lambda: iter([text]), str(path), tabs=has_tabs, columns=_PROMPT_COLUMNS)
        rows = list(table)
    else:
        rows = [(str(path), line) for line in text.split("\n")]

    # Among objects, a bare string is no prompt: it is what is left of a row with only `answers`.
    if all(isinstance(row, str | None) for _, row in rows):
        rows = [(place, {"prompt": row}) for place, row in rows]
    questions = [question for place, row in rows if (question := _question(row, place))]
    if not questions:
        raise ShamanQError(f"{path} holds no prompt. Write one on each line.")
    return questions


def _question(row: Any, place: str) -> Question | None:
    """Return None for an empty row."""
    cells = cells_of(row, place) if isinstance(row, dict) else {"answers": row}
    if first_filled(cells, cells) is None:
        return None

    prompt_column = first_filled(cells, _PROMPT_COLUMNS)
    answer_column = first_filled(cells, _ANSWER_COLUMNS)
    prompt = cells.pop(prompt_column) if prompt_column else None
    answers = _answers_in(cells.pop(answer_column), answer_column, place) if answer_column else []
    are_plain = all(type(answer) in (str, int, float) for answer in answers)
    if not (isinstance(prompt, str) and are_plain):
        raise ShamanQError(
            f"{place} holds {json.dumps(row):.60}. Give each row a `prompt`, and if you like a "
            "list of `answers`, as text."
        )
    spelled = tuple(map(_spelled, answers))
    check_unread(cells, request=prompt, replies=spelled, place=place)
    return Question(prompt.strip(), spelled)


def _answers_in(cell: Any, column: str, place: str) -> list[Any]:
    """A cell of CSV can hold a list only as text."""
    if isinstance(cell, list):
        return cell
    if not (isinstance(cell, str) and looks_like_a_list(cell)):
        return [cell]
    answers = list_in(cell)
    if answers is None and column == "answer":
        return [cell]
    may_be_one_answer = column == "answer" and any(type(item) is not str for item in answers or ())
    if answers is None or may_be_one_answer:
        raise ShamanQError(
            f"{place} holds {cell:.40} in `{column}`, which may be one answer or several. "
            'Put each answer in quotes, as in ["Tokyo", "Tokio"].'
        )
    return answers


def _spelled(answer: str | float) -> str:
    """pandas turns a column of whole numbers into floats once one of its cells is empty."""
    if isinstance(answer, float) and answer.is_integer():
        return str(int(answer))
    return str(answer).strip()
