"""Tables of numbers in text files, as people save them."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from pathlib import Path

import numpy as np

from sampling_gpmpc_ros.arrays import Array
from sampling_gpmpc_ros.errors import InputError
from sampling_gpmpc_ros.files.cells import MISSING, decimal_marks, is_number, plain, to_number
from sampling_gpmpc_ros.files.text import read_text
from sampling_gpmpc_ros.files.units import Heading, Units, are_units, key, parse_heading

_DELIMITERS = "\t;|, "
_SAMPLE_ROWS = 300
_FILLER = ' \t\xa0,;|"'
_FAILED_FORMULA = re.compile(r'"?#(N/A|[A-Z/0]+[!?])')
_DATE = re.compile(r"\d+[-/.:]\d+[-/.:]\d")


class Table:
    """The data rows of a delimited file. Titles, comments and blank rows are left out.

    Attributes:
        headings: one for each column, or none if the file has no header.
        width: the number of columns.
        lines: each data row's line number, from 1.
    """

    def __init__(self, path: Path, text: str) -> None:
        self.path = path
        rows = [row.strip(" ") for row in text.split("\n")]
        filled = [index for index, row in enumerate(rows) if row.strip(_FILLER)]
        content = [index for index in filled if not _is_comment(rows[index])]
        if not filled:
            raise InputError(f"{path}: the file is empty")
        self._delimiter = self._find_delimiter([rows[index] for index in content[:_SAMPLE_ROWS]])
        place = next(at for at, index in enumerate(content) if _is_data(self._split(rows[index])))
        while place and _is_sparse_data(self._split(rows[content[place - 1]])):
            place -= 1
        first = content[place]
        above = [index for index in filled if index < first]
        repeats = {rows[index] for index in above}
        self.lines = [i + 1 for i in content if i >= first and rows[i] not in repeats]
        self._rows = [rows[line - 1] for line in self.lines]
        sample = list(self._parsed(self._rows[:: len(self._rows) // _SAMPLE_ROWS + 1]))
        self._marks = decimal_marks(cell for row in sample for cell in row)
        widths = [len(_trimmed(row)) for row in sample]
        self.headings = self._find_headings([rows[i] for i in above], widths, len(sample[0]))
        self.width = len(self.headings) or max(widths)
        self._last_line = len(rows)

    def __len__(self) -> int:
        return len(self.lines)

    def drop_unfinished_row(self) -> None:
        """Leave out a last row that has no line end and breaks off, as a crash leaves it."""
        if len(self) > 1 and self.lines[-1] == self._last_line:
            before, last = (_trimmed(cells) for cells in self._parsed(self._rows[-2:]))
            if len(last) < len(before) or (is_number(before[-1]) and not is_number(last[-1])):
                del self.lines[-1], self._rows[-1]

    def find(self, names: Sequence[str], units: Units) -> int | None:
        """The column under the first of `names` that occurs, bare or with a unit as in x_m."""
        for name in map(key, names):
            found = [
                i for i, each in enumerate(self.headings) if name in (each.name, key(each.text))
            ]
            found = found or [
                i
                for i, each in enumerate(self.headings)
                if each.name.startswith(f"{name}_") and each.name[len(name) + 1 :] in units
            ]
            if len(found) > 1:
                numbers = " and ".join(str(column + 1) for column in found)
                raise InputError(f"{self.path}: columns {numbers} are each called {name}")
            if found:
                return found[0]
        return None

    def unit(self, column: int, units: Units) -> float | None:
        """The SI size of the unit that the column's heading states, if it states one."""
        if not self.headings:
            return None
        _, name, unit = self.headings[column]
        if unit and unit not in units:
            raise InputError(
                f"{self.path}: {self.label(column)}: the unit is not one of "
                + ", ".join({size: each for each, size in reversed(units.items())}.values())
            )
        endings = [each for each in units if name.endswith(f"_{each}") or name == each]
        return units.get(unit or max(endings, key=len, default=""))

    def numbers(self, column: int, units: Units | None = None) -> Array:
        """The column's values (rows,), in SI if `units` is given. An empty cell is NaN."""
        cells = self.cells(column)
        size = (self.unit(column, units) if units else None) or 1.0
        joined = "".join(cells)
        if "," not in joined and "_" not in joined and "," not in self._marks:
            try:
                return size * np.array([cell or "nan" for cell in cells], dtype=np.float64)
            except ValueError:
                pass
        mark = self._decimal_mark(column, cells)
        values = np.empty(len(cells))
        for row, cell in enumerate(cells):
            try:
                values[row] = to_number(cell, mark)
            except ValueError:
                cause = "mixes decimal points and commas" if is_number(cell) else "is not a number"
                raise self.error(row, column, f"{cell[:40]!r} {cause}") from None
        return size * values

    def cells(self, column: int) -> list[str]:
        """The column's text, a cell for each row."""
        cells = []
        for line, row in zip(self.lines, self._parsed(self._rows), strict=True):
            if len(row) > self.width and len(_trimmed(row)) > self.width:
                hint = "; with decimal commas, separate columns by ;" * (self._delimiter == ",")
                raise InputError(
                    f"{self.path}: line {line} has {len(_trimmed(row))} cells for {self.width} "
                    f"columns{hint}"
                )
            cells.append(row[column].strip() if column < len(row) else "")
        return cells

    def label(self, column: int) -> str:
        """What a message calls the column."""
        return f"column {repr(self.headings[column].text) if self.headings else column + 1}"

    def error(self, row: int, column: int, cause: str) -> InputError:
        """An error that names the file, line and column of a cell."""
        return InputError(f"{self.path}: line {self.lines[row]}, {self.label(column)}: {cause}")

    def _decimal_mark(self, column: int, cells: list[str]) -> str:
        marks = decimal_marks(cells[:: len(cells) // _SAMPLE_ROWS + 1]) or self._marks
        marks = marks or decimal_marks(cells)
        if marks:
            return "." if "." in marks else ","
        row = next((row for row, cell in enumerate(cells) if "," in cell and is_number(cell)), None)
        if row is None:
            return "."
        if self._delimiter == ";":
            return ","
        raise self.error(
            row, column, f"the comma in {cells[row]!r} may mark decimals or thousands; use points"
        )

    def _find_delimiter(self, rows: list[str]) -> str:
        counts = {
            delimiter: sum(_is_data(_split(row, delimiter)) for row in rows)
            for delimiter in _DELIMITERS
        }
        if not (most := max(counts.values())):
            raise InputError(
                f"{self.path}: found no row of two or more numbers separated by commas, "
                "semicolons, tabs or spaces"
            )
        return next(delimiter for delimiter, count in counts.items() if 2 * count > most)

    def _find_headings(self, above: list[str], widths: list[int], full: int) -> tuple[Heading, ...]:
        """The last row above the data that spans them; a comment only if no other row does.

        `widths` count the rows' cells without empty ones at the end, and `full` with them.
        """
        usual = int(np.median(widths))
        rows = [(row, _trimmed(self._split(_uncommented(row)))) for row in above]
        units: list[str] = []
        candidates: list[tuple[bool, int, list[str]]] = []
        for row, cells in rows:
            named = [cell for cell in cells if cell.strip()]
            if len(named) < 2 or sum(map(is_number, named)) > len(named) / 2:
                continue
            if are_units(named):
                units = cells
            elif len(cells) in (usual, full) or (not _is_comment(row) and 2 * len(cells) >= usual):
                candidates.append((not _is_comment(row), len(candidates), cells))
        if candidates:
            cells = max(candidates)[2]
            return tuple(map(parse_heading, cells, units + [""] * len(cells)))
        return ()

    def _split(self, row: str) -> list[str]:
        return _split(row, self._delimiter)

    def _parsed(self, rows: Iterable[str]) -> Iterator[list[str]]:
        return map(self._split, rows)


def read_table(path: Path, max_bytes: int) -> Table:
    """Read a CSV file with any usual delimiter, decimal mark and encoding."""
    return Table(path, read_text(path, max_bytes, any_code_page=True))


def _split(row: str, delimiter: str) -> list[str]:
    if '"' not in row:
        return row.split(None if delimiter == " " else delimiter)
    try:
        return next(csv.reader([row], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return [row]


def _is_comment(row: str) -> bool:
    return row.lstrip('"').startswith(("#", "//")) and not _FAILED_FORMULA.match(row)


def _uncommented(row: str) -> str:
    return row.lstrip("#/ ")


def _is_data(cells: list[str]) -> bool:
    filled = [cell for cell in islice(map(plain, cells), 200) if cell.lower() not in MISSING]
    numbers = sum(is_number(cell) or bool(_DATE.match(cell)) for cell in filled)
    return numbers >= 2 and (2 * numbers > len(filled) or numbers >= 4 or len(filled) == 4)


def _is_sparse_data(cells: list[str]) -> bool:
    """Whether a row has several cells, and no text in any of them."""
    return len(cells) > 1 and all(
        is_number(cell) or cell.lower() in MISSING or _FAILED_FORMULA.match(cell)
        for cell in map(plain, cells)
    )


def _trimmed(cells: list[str]) -> list[str]:
    end = len(cells)
    while end and not cells[end - 1].strip():
        end -= 1
    return cells[:end]
