"""The names of a table's columns: those that are read, and those that must not be passed over."""

import math
import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from typing import Any

from shamanq_formats import ShamanQError

Cells = dict[str, Any]

TEXT_COLUMNS = ("text", "messages", "conversations", "content", "conversation")
CONVERSATION_COLUMNS = ("messages", "conversations", "conversation")
REQUEST_COLUMNS = ("instruction", "prompt", "question", "problem")
CONTEXT_COLUMNS = ("input", "context")
REPLY_COLUMNS = ("output", "completion", "response", "chosen", "solution", "answer")
SYSTEM_COLUMNS = ("system", "system_prompt")
OPTIONAL_COLUMNS = (*CONTEXT_COLUMNS, *SYSTEM_COLUMNS, "tools")
_KNOWN_COLUMNS = {*TEXT_COLUMNS, *REQUEST_COLUMNS, *REPLY_COLUMNS, *OPTIONAL_COLUMNS, "answers"}

# What pandas, R and spreadsheets add to a table.
_ROW_NUMBERS = re.compile(r"|index|unnamed: \d+(\.\d+)?|level_\d+|__index_level_\d+__")
_SPREADSHEET_ERRORS = {"#N/A", "#NAME?", "#REF!", "#VALUE!", "#DIV/0!", "#NUM!", "#NULL!"}
# Each of these may be a true answer, so they count as empty only in an optional column.
_WORDS_FOR_NOTHING = {"nan", "NaN", "NA", "<NA>", "None", "NULL", "null", "\\N"}

_CHOICES = re.compile(
    r"(\w+[ _])?(choices|options)|endings|candidates|[a-e]"
    r"|(choice|option|ending|answer|sol|op)[ _]?[a-e0-9]"
)
_MATERIAL = re.compile(
    r"(passage|paragraph|article|document|context|table)s?[ _]?(text|content|\d*)"
    r"|(image|audio|video)s?([ _]\w+)?"
    r"|\w+[ _](context|history)|history|dialog(ue)?|story|premise|hypothesis|background"
    r"|schema|functions"
)
_ABOUT_THE_REPLY = re.compile(
    r"answer|response|output|completion|solution|chosen|rejected|generation|reference|target"
    r"|reason|rationale|expla|think|thought|cot|critique|feedback|review|annotation|test"
    r"|note|comment|meta|source|licen[cs]e|original"
)
_LEAST_WORDS_OF_MATERIAL = 30
_LETTER = re.compile(r"\(?([A-H])[.)]?")


def column_name(key: object) -> str:
    return str(key).strip().lower()


def holds_text(columns: Iterable[object]) -> bool:
    names = set(map(column_name, columns))
    is_exchange = names & set(REQUEST_COLUMNS) and names & set(REPLY_COLUMNS)
    return bool(names & set(TEXT_COLUMNS) or is_exchange)


def is_material(name: str) -> bool:
    """Say whether a column's name is of something that a request may refer to."""
    is_part_of_a_prompt = name in (*REQUEST_COLUMNS, *OPTIONAL_COLUMNS)
    return is_part_of_a_prompt or bool(_CHOICES.fullmatch(name) or _MATERIAL.fullmatch(name))


def check_distinct(columns: Iterable[object], place: str) -> None:
    for name, count in Counter(map(column_name, columns)).items():
        if count > 1 and name in _KNOWN_COLUMNS:
            raise ShamanQError(f"{place} has {count} columns named `{name}`. Keep one of them.")


def cells_of(row: Mapping[Any, Any], place: str) -> Cells:
    """Return a row under lowercase names, without its row number, and with None in empty cells."""
    cells = {column_name(key): cell for key, cell in row.items()}
    if len(cells) < len(row):
        check_distinct(row, place)
    named = {name: cell for name, cell in cells.items() if not _ROW_NUMBERS.fullmatch(name)}
    return {name: None if _is_empty(name, cell) else cell for name, cell in named.items()}


def first_filled(cells: Cells, names: Iterable[str]) -> str | None:
    return next((name for name in names if cells.get(name) is not None), None)


def check_choices(cells: Cells, place: str, *, any_list: bool = False) -> None:
    """Refuse a multiple-choice row. With `any_list`, each list in it counts as its choices."""
    for name, cell in cells.items():
        is_a_list = any_list and isinstance(cell, list | dict)
        if cell is not None and (_CHOICES.fullmatch(name) or is_a_list):
            raise ShamanQError(
                f"{place} is a multiple-choice question: its answer makes no sense without "
                f"`{name}`, which is not read. Write the choices into the prompt."
            )


def check_unread(unread: Cells, *, request: str, replies: Collection[str], place: str) -> None:
    """Refuse a row that makes sense only with one of its cells that are not read."""
    lost = {name: cell for name, cell in unread.items() if not _is_within(cell, request)}
    check_choices(lost, place, any_list=_names_no_choice(replies, request))
    for name, cell in lost.items():
        if (is_material(name) or _is_long_material(name, cell, request)) and not _is_label(cell):
            raise ShamanQError(
                f"{place} has the column `{name}`, which is not read. Write what it holds into "
                "the prompt, or delete the column if the rows make sense without it."
            )


def _is_empty(name: str, cell: Any) -> bool:
    if isinstance(cell, str):
        text = cell.strip()
        says_nothing = name in OPTIONAL_COLUMNS and text in _WORDS_FOR_NOTHING
        return not text or text in _SPREADSHEET_ERRORS or says_nothing
    if isinstance(cell, float):
        return math.isnan(cell)
    return cell is None or (isinstance(cell, list | dict) and not cell)


def _is_within(cell: Any, request: str) -> bool:
    """Say whether the request repeats a cell, so that nothing is lost."""
    if cell is None:
        return True
    parts = cell if isinstance(cell, list) else [cell]
    return all(isinstance(part, str | int) and str(part).strip() in request for part in parts)


def _is_label(cell: Any) -> bool:
    """A number under a name such as `paragraph` refers to material, and is none."""
    return isinstance(cell, int | float) or (isinstance(cell, str) and cell.strip().isdigit())


def _names_no_choice(replies: Collection[str], request: str) -> bool:
    """Say whether a reply is a bare letter that the request does not offer."""
    letters = (_LETTER.fullmatch(reply.strip()) for reply in replies)
    return any(letter and not re.search(rf"\b{letter[1]}[.):]", request) for letter in letters)


def _is_long_material(name: str, cell: Any, request: str) -> bool:
    """Prose that is longer than the request is what the request is about, whatever its name."""
    if not isinstance(cell, str) or len(cell) <= len(request) or _ABOUT_THE_REPLY.search(name):
        return False
    return len(cell.split(maxsplit=_LEAST_WORDS_OF_MATERIAL)) > _LEAST_WORDS_OF_MATERIAL
