"""Find the rows in a JSON value: a list of them, or one of the layouts that pandas writes."""

from typing import Any

from .columns import REPLY_COLUMNS, REQUEST_COLUMNS, TEXT_COLUMNS, column_name, is_material

_MAIN_COLUMNS = {*TEXT_COLUMNS, *REQUEST_COLUMNS}
_NAMES_OF_A_LIST_OF_TEXTS = {"data", "rows", "texts", "documents", "examples", "prompts", "train"}


def rows_in(value: Any) -> list[Any]:
    if isinstance(value, dict) and value:
        return _rows_of_a_table(value) or _rows_under_one_key(value) or [value]
    if isinstance(value, list) and not _is_conversation(value):
        return value
    return [value]


def _rows_of_a_table(table: dict[str, Any]) -> list[Any] | None:
    """Read pandas' orients, and the lists by column of `to_dict`."""
    cells = list(table.values())
    if table.keys() - {"index"} == {"columns", "data"} and _is_grid(
        table["columns"], table["data"]
    ):
        return [dict(zip(table["columns"], row, strict=True)) for row in table["data"]]
    if table.keys() == {"schema", "data"} and isinstance(table["data"], list):
        return table["data"]
    if _is_numbered(table) or (not _has_main_column(table) and all(map(_has_main_column, cells))):
        return cells
    if all(_is_numbered(column) and column.keys() == cells[0].keys() for column in cells):
        return [{name: column[index] for name, column in table.items()} for index in cells[0]]
    if _has_main_column(table) and _are_columns(table):
        return [dict(zip(table, row, strict=True)) for row in zip(*cells, strict=True)]
    return None


def _rows_under_one_key(value: dict[str, Any]) -> list[Any] | None:
    """Unwrap {"data": [...]}, but not a row that merely has a list, such as its tags."""
    cells = {column_name(key): cell for key, cell in value.items()}
    texts = cells.get("text")
    if isinstance(texts, list):
        return rows_in(texts)

    lists = [name for name, cell in cells.items() if isinstance(cell, list)]
    if len(lists) != 1 or cells.keys() & {*_MAIN_COLUMNS, *REPLY_COLUMNS}:
        return None
    (name,) = lists
    if any(is_material(other) for other in cells if other != name):
        return None
    holds_objects = any(isinstance(row, dict | list) for row in cells[name])
    if holds_objects or len(cells) == 1 or name in _NAMES_OF_A_LIST_OF_TEXTS:
        return rows_in(cells[name])
    return None


def _is_grid(header: Any, rows: Any) -> bool:
    if not (isinstance(header, list) and isinstance(rows, list)):
        return False
    has_plain_names = all(isinstance(name, str | int) for name in header)
    return has_plain_names and all(
        isinstance(row, list) and len(row) == len(header) for row in rows
    )


def _is_numbered(value: Any) -> bool:
    return isinstance(value, dict) and bool(value) and all(key.isdigit() for key in value)


def _has_main_column(value: Any) -> bool:
    return isinstance(value, dict) and not _MAIN_COLUMNS.isdisjoint(map(column_name, value))


def _are_columns(table: dict[str, Any]) -> bool:
    """A row whose prompt and completion are lists of messages looks much like two columns."""
    cells = table.values()
    if not all(isinstance(cell, list) for cell in cells) or len(set(map(len, cells))) > 1:
        return False
    main = (cell for key, cell in table.items() if column_name(key) in _MAIN_COLUMNS)
    return not any(isinstance(entry, dict) for cell in main for entry in cell)


def _is_conversation(rows: list[Any]) -> bool:
    def is_message(row: Any) -> bool:
        names = set(map(column_name, row)) if isinstance(row, dict) else set()
        return "role" in names or names >= {"from", "value"}

    return all(map(is_message, rows))
