"""From text or a spreadsheet to rows of cells, and from cells to numbers."""

import csv
import re
import unicodedata
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from eitkit.common.arrays import Array
from eitkit.io import files

_NUMBER = re.compile(r"[-+]?(\d[\d.,' ]*\d|\d\.?|[.,]\d+)([eEdD][-+]?\d+)?")
_MISSING = {"", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "-", "--"}
_SAMPLE = 400


class Row(NamedTuple):
    """The cells of one line. A comment may be a header, but is never data."""

    line: int
    cells: list[str]
    comment: bool = False

    @property
    def numeric(self) -> bool:
        """Whether most cells that are not empty hold numbers or marks for a missing one."""
        return not self.comment and _mostly_numbers(self.cells)


def text_rows(content: str, decimal: str | None = None) -> list[Row]:
    """Return the lines that are not empty, split at the delimiter that the file uses."""
    content = _plain(content)
    lines = [(k, line.strip(" ")) for k, line in enumerate(content.split("\n"), 1)]
    lines = [(k, line) for k, line in lines if line.strip(',;|\t "') and line[:4].lower() != "sep="]
    lines = [(k, _without_terminator(line)) for k, line in lines]
    plain = [line for _, line in lines[-_SAMPLE:] if not _is_comment(line)]
    delimiter = _delimiter([line for line in plain if re.search(r"\d", line)] or plain, decimal)
    rows = []
    for k, line in lines:
        if _is_comment(line):
            body = line.lstrip("\"'#%/ \t")
            rows.append(Row(k, _split(body, next((d for d in "\t;|" if d in body), ", ")), True))
        else:
            rows.append(Row(k, _split(line, delimiter)))
    return rows


def sheet_rows(path: Path, name: str | None) -> list[Row]:
    """Return the rows of a workbook's named sheet, or of its only sheet with numbers."""
    from openpyxl import load_workbook

    files.require_small_zip(path, "an Excel workbook", files.MAX_TEXT)
    with files.parsing("an Excel workbook"), open(path, "rb") as file:
        sheets = {}
        for sheet in load_workbook(file, read_only=True, data_only=True):
            sheet.reset_dimensions()
            lines = [["" if v is None else str(v).strip() for v in row] for row in sheet.values]
            sheets[sheet.title] = [
                Row(k, [_plain(c) for c in cells], _is_comment(cells[0]))
                for k, cells in enumerate(lines, 1)
                if any(cells)
            ]
    filled = [title for title, rows in sheets.items() if any(row.numeric for row in rows)]
    if not filled:
        return []
    if name not in sheets and (name is not None or len(filled) != 1):
        raise ValueError(f"Its sheets with numbers are {filled}. Name one with `variable`.")
    return sheets[name or filled[0]]


def numbers(rows: list[Row], columns: list[int], decimal: str | None) -> Array:
    """Return (len(rows), len(columns)) values, NaN where a cell is empty or says so."""
    table = [[row.cells[c] if c < len(row.cells) else "" for c in columns] for row in rows]
    try:
        if decimal == ",":
            raise ValueError
        values = np.array(table, dtype=float)
    except ValueError:
        decimal = decimal or _decimal(rows, table)
        values = np.array(
            [
                [_number(c, decimal, row.line) for c in cells]
                for row, cells in zip(rows, table, strict=True)
            ]
        )
    if (bad := np.flatnonzero(np.isinf(values).any(axis=1))).size:
        raise ValueError(
            f"Line {rows[bad[0]].line} has an infinite value. Write NaN if it is missing."
        )
    return values


def _plain(text: str) -> str:
    return unicodedata.normalize("NFKC", text).replace("−", "-").replace("\u200b", "")


def _without_terminator(line: str) -> str:
    """Return a row without the one ; or | that ends it, where other marks part its cells."""
    end = max(line.rfind(";"), line.rfind("|"))
    body, rest = line[:end], line[end + 1 :]
    ended = end >= 0 and not rest.strip('", \t') and not re.search("[;|]", body)
    return body + rest if ended and len(re.findall(r"[,\s]+", body)) > 1 else line


def _is_comment(line: str) -> bool:
    # A spreadsheet's #N/A or #DIV/0! is a cell, not a comment.
    return line.lstrip("\"' \t").startswith(("#", "%", "//")) and not re.match(
        r"#(N/A|DIV/0!|VALUE!|NUM!|REF!|NAME\?)", line
    )


def _mostly_numbers(cells: Iterable[str]) -> bool:
    filled = [c.lower() in _MISSING or bool(_NUMBER.fullmatch(c)) for c in cells if c]
    return 2 * sum(filled) > len(filled)


def _delimiter(lines: list[str], decimal: str | None) -> str:
    def most(test: Iterable[object]) -> bool:
        return 2 * sum(map(bool, test)) > len(lines)

    for delimiter in "\t;|":
        if most(delimiter in line for line in lines):
            return delimiter
    spaced = (_split(line, " ") for line in lines)
    if most(len(cells) > 1 and _mostly_numbers(cells) for cells in spaced):
        return " "
    if not most("," in line for line in lines):
        return "\n"
    pairs = [line for line in lines if re.fullmatch(r"[-+]?\d+,\d+([eE][-+]?\d+)?", line)]
    if 2 * len(pairs) <= len(lines) or decimal == ".":
        return ","
    if decimal is None and not any(re.match(r"-0,|.*,0\d", line) for line in pairs):
        raise ValueError(
            f"{pairs[0]!r} may be one number with a decimal comma, or two. Give decimal as "
            '"," or ".".'
        )
    return "\n"


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter in (" ", ", "):
        # A unit in brackets stays with the name before it.
        word = r'"[^"]*"|[^\s,]+' if delimiter == ", " else r'"[^"]*"|\S+'
        cells = re.findall(rf"(?:{word})(?: *[(\[][^)\]]*[)\]])?", line)
    elif delimiter == "\n" or '"' not in line:
        cells = line.split(delimiter)
    else:
        try:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            cells = line.split(delimiter)
    return [cell.strip(" \t\"'") for cell in cells]


def _grouped(cell: str, mark: str) -> bool:
    return bool(re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+", cell))


def _decimal(rows: list[Row], table: list[list[str]]) -> str:
    """Return the decimal mark, from the cells in which it cannot be a separator of thousands."""
    sure: dict[str, str] = {}
    unsure: dict[str, str] = {}
    for row, cells in zip(rows, table, strict=True):
        for cell in cells:
            if (last := max(cell.rfind("."), cell.rfind(","))) >= 0 and _NUMBER.fullmatch(cell):
                found = unsure if _grouped(cell, cell[last]) else sure
                found.setdefault(cell[last], f"{cell!r} in line {row.line}")
    if len(sure) == 2:
        raise ValueError(f"It has {sure['.']} and {sure[',']}. Use one decimal mark throughout.")
    if not sure and "," in unsure:
        raise ValueError(
            f'The comma of {unsure[","]} may mark decimals or thousands. Give decimal as "," or '
            '".".'
        )
    return next(iter(sure), ".")


def _number(cell: str, decimal: str, line: int) -> float:
    if cell.lower() in _MISSING:
        return np.nan
    whole, _, rest = cell.partition(decimal)
    for mark in " '" + ",."[decimal == ","]:
        whole = whole.replace(mark, "") if _grouped(whole, mark) else whole
    plain = f"{whole}.{rest}" if decimal in cell else whole
    try:
        if decimal == "," and "." in whole:
            raise ValueError
        return float(plain.lower().replace("d", "e"))
    except ValueError:
        raise ValueError(
            f"Line {line} has {cell[:40]!r} where a number should be. Correct it, write NaN if it "
            "is missing, or start the line with # to leave it out."
        ) from None
