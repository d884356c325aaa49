"""Reads a table of numbers, as programs, spreadsheets and people write it."""

import csv
import json
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from torch_admm._app import InputError

_LONGEST_TEXT = 2**24
# Typographic signs, invisible marks and full-width forms. Unicode's own folding would also turn 2½ into 21/2.
_PLAIN = str.maketrans("−–⁄\N{NO-BREAK SPACE}", "--/ ", "\ufeff\u200b") | {c + 0xFEE0: c for c in range(33, 127)}
# A spreadsheet's errors, such as #DIV/0! and #N/A, are cells and not comments.
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?]).*|//.*|^\s*(%|```).*")
# An array as Python, JSON or MATLAB writes it, perhaps with a name or a call around it.
_LITERAL = re.compile(r"(?:^|[=(:])[ \t]*(\[[\s[]*[-+.\d][\s\S]*\])[\s,;)}]*(?:\w+=.*\s*)?\Z", re.MULTILINE)
_DECIMAL = r"(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|nan|inf"
_NUMBER = re.compile(rf"([-+]?)(?:({_DECIMAL})(?:\s*/\s*({_DECIMAL}))?|(\d*)\s*([¼-¾⅐-⅞]))\s*(%?)")
_LETTER = r"[^\W\d_²³¹¼-¾⁰-₉⅐-⅞]"
_WORD = re.compile(rf"(?i)(?!#|(?:n/?a|null|none)$)(?:\W*{_LETTER}(?!\.\d)|.*(?:{_LETTER}|\ufffd){{2}}|\d+[x×]\d)")


class Row(NamedTuple):
    line: int
    cells: list[str]
    text: str


def parse_table(data: bytes, path: Path) -> list[list[float]]:
    """The table's rows. Comments, a title, a header and empty rows or columns around it are passed over."""
    if len(data) > _LONGEST_TEXT:
        raise InputError(f"{path} is too large for a kernel.")
    # Digits are the same in every legacy code page. Whatever else is replaced is a title's, or is refused below.
    text = data.decode(json.detect_encoding(data), "replace").rstrip("\0\x1a").translate(_PLAIN)
    if "\0" in text:
        raise InputError(f"{path} is not a picture, a .npy file or a text table.")
    try:
        rows = _body(_rows(text), path)
    except csv.Error as error:
        raise InputError(f"{path} is not a table of numbers ({error}).") from None
    table, first = [], rows[0]
    for line, cells, _ in rows:
        numbers = [_number(cell) for cell in cells]
        if None in numbers:
            cell = cells[numbers.index(None)][:40]
            raise InputError(f"{path}, line {line}: " + (f"{cell!r} is not a number." if cell else "a cell is empty."))
        if len(cells) != (width := len(first.cells)):
            raise InputError(f"{path}, line {line} has {len(cells)} numbers, but line {first.line} has {width}.")
        table.append([number for number in numbers if number is not None])
    _refuse_ambiguity(rows, path, semicolons=";" in text)
    return table


def _rows(text: str) -> list[Row]:
    """Each line that has any cells."""
    text = "\n".join(_COMMENT.sub("", line) for line in text.splitlines())
    lines = list(_literal_lines(literal) if (literal := _LITERAL.search(text)) else enumerate(text.split("\n"), 1))
    numeric = "\n".join(line for _, line in lines if not re.search(rf"(?![eEdD]){_LETTER}", line))
    delimiter = _delimiter(numeric.strip(" \n") or text)
    rows = []
    for i, line in lines:
        line = (" ".join(line.split()) if delimiter == " " else line.strip(" ")).rstrip(";")
        cells = [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])]
        if delimiter == "\t":
            # Spaces may align columns beside tabs, but those of 1 000, 2 1/2 and 2 ½ are within a number.
            cells = [part for cell in cells for part in re.split(r"\s+(?![\s¼-¾⅐-⅞%]|\d+/|\d{3}\b)", cell)]
        while cells and not cells[-1]:
            cells.pop()
        if any(cell.strip("-:=") for cell in cells):
            rows.append(Row(i, cells, line))
    return rows


def _literal_lines(literal: re.Match[str]) -> Iterator[tuple[int, str]]:
    """The rows of an array. Only a flat one with several numbers on a line, as MATLAB's is, ends a row with a line."""
    wrapped = literal[1].count("[") > 1 or re.fullmatch(r"\[(\s*[^\s,;]+,\s*\n)+[^,;]*", literal[1])
    line = 1 + literal.string.count("\n", 0, literal.start(1))
    for i, part in enumerate(re.split(r"([][;])" if wrapped else r"([][;\n])", literal[1])):
        if i % 2 == 0:
            yield line, " ".join(part.split()).strip(", ")
        line += part.count("\n")


def _delimiter(numbers: str) -> str:
    outside_quotes = re.sub(r'"[^"]*"', "0", numbers)
    if re.search(r";[ \t]*\S", outside_quotes):
        return ";"
    if "|" in outside_quotes:
        return "|"
    if "\t" in outside_quotes and not re.search(r",\s|\s,", outside_quotes):
        return "\t"
    # Commas between numbers that spaces already part are decimal marks.
    return "," if "," in outside_quotes and not re.search(r"\d +[-+\d]", outside_quotes) else " "


def _body(rows: list[Row], path: Path) -> list[Row]:
    """The rows without the title and header above them, or an empty or index column beside them."""
    if all(_number(cell) is None for row in rows for cell in row.cells):
        raise InputError(f"{path} holds no table of numbers.")
    start = next((i for i, row in enumerate(rows) if not _is_heading(row.cells, rows[-1].cells)), len(rows) - 1)
    header, rows = rows[start - 1] if start else None, rows[start:]
    # pandas numbers the columns of a bare array, and leaves the corner above its index empty.
    if len(rows) > 1 and rows[0].cells[0] == "" and rows[1].cells[0] != "" and _counts(rows[0].cells[1:]):
        header, *rows = rows
    margin = min(next(i for i, cell in enumerate(row.cells) if cell) for row in rows)
    margin += header is not None and _has_index(header, rows, path)
    return [row._replace(cells=row.cells[margin:]) for row in rows]


def _is_heading(cells: list[str], last: list[str]) -> bool:
    """Whether the row is words. One with nearly a row's worth of numbers is a row with a mistake in it."""
    filled = [cell for cell in cells if cell]
    others = [cell for cell in filled if _number(cell) is None]
    if len(cells) == len(last) and not any(map(_WORD.match, others)):
        return False
    numbers = len(filled) - len(others)
    return len(others) > numbers or (filled[0] in others and numbers < len(last) - 1)


def _has_index(header: Row, rows: list[Row], path: Path) -> bool:
    """Whether the first column numbers the rows. Words above it that could be a title do not prove that."""
    names, width = header.cells, len(rows[0].cells)
    if width < 2 or not _counts([row.cells[0] for row in rows]):
        return False
    named = len(names) == width and names[0].lower() in ("", "index", "id", "row", "unnamed: 0")
    # R leaves out the corner. It quotes the numbers of its rows, and calls columns that have no name V1, V2 and so on.
    quoted = re.fullmatch(r'"\d+"[^"]+', rows[0].text)
    from_r = len(names) == width - 1 and (quoted or all(re.fullmatch(r"[VX]\d+", name) for name in names))
    if from_r or (named and header.text != " ".join(names)):
        return True
    if named or (len(names) == width - 1 > 1 and len(rows) > 1):
        cure = "Start it with # if it is a title, or else remove the first column"
        raise InputError(f"{path}, line {header.line} could be a title, or a header above numbered rows. {cure}.")
    return False


def _counts(cells: list[str]) -> bool:
    return any(cells == [str(first + i) for i in range(len(cells))] for first in (0, 1))


def _number(cell: str) -> float | None:
    """The value of a decimal, a Fortran double, a fraction or a percentage."""
    if not (parts := _NUMBER.fullmatch(cell.lower().replace(",", ".").replace("d", "e"))):
        return None
    sign, numerator, denominator, whole, fraction, percent = parts.groups()
    value = float(whole or 0) + unicodedata.numeric(fraction) if fraction else float(numerator)
    divisor = float(denominator or 1) * (100 if percent else 1)
    return (-value if sign == "-" else value) / divisor if divisor else None


def _refuse_ambiguity(rows: list[Row], path: Path, semicolons: bool) -> None:
    (line, first, _), cells = rows[0], [(row.line, cell) for row in rows for cell in row.cells]
    if len(first) > 2 and first[0] == "0" and _counts(first) and len(rows) == len(first) + 1:
        raise InputError(f"{path}, line {line} looks like column numbers. Remove it, or write its 0 as 0.0 to keep it.")
    whole = all(cell.isdigit() for _, cell in cells)
    if whole and len(first) == 2 and len(rows) > 1 and all(row.text.startswith("0,") for row in rows):
        raise InputError(f"{path}, line {line} could be one number with a decimal comma, or two. Use decimal points.")
    for mark, other in (",.", ".,"):
        marked = [(line, cell) for line, cell in cells if mark in cell]
        grouped = marked and all(re.fullmatch(rf"-?[1-9]\d{{0,2}}[{mark}]\d{{3}}", cell) for _, cell in marked)
        # Semicolons between cells are the sign of a locale in which a point may group digits.
        beside_whole = (mark == "," or semicolons) and any(cell.isdigit() and cell.strip("0") for _, cell in cells)
        if grouped and (beside_whole or any(other in cell for _, cell in cells)):
            (line, cell), cure = marked[0], "Drop the mark, or add a 0"
            raise InputError(f"{path}, line {line}: {cell!r} could hold thousands or decimals. {cure}.")
