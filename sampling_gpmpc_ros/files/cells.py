"""Numbers as people and spreadsheets write them."""

import re
from collections.abc import Iterable

MISSING = frozenset(("", "-", "--", "na", "n/a", "#n/a", "nan", "-nan", "null", "none"))

_PLAIN = str.maketrans({"−": "-", "–": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "’": "'"})
_NUMBER = re.compile(r"[+-]?(\d[\d.,']*(?: \d{3}[\d.,]*)*|[.,]\d+)([eE][+-]?\d+)?")
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}([,' ]\d{3})+(\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}([.' ]\d{3})+(,\d*)?"),
}


def plain(cell: str) -> str:
    """`cell` without padding, typographic signs, or a spreadsheet's marks for text."""
    return cell.translate(_PLAIN).strip().lstrip("='").strip('"').strip()


def is_number(cell: str) -> bool:
    """Whether `cell` looks like a number with either decimal mark."""
    return _NUMBER.fullmatch(plain(cell)) is not None


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The marks that `cells` prove to be decimal. 1,234 and 1.234 prove nothing."""
    marks = set()
    for cell in map(plain, cells):
        if _NUMBER.fullmatch(cell):
            for mark, other in (".,", ",."):
                if cell.count(mark) == 1 and not _GROUPED[other].fullmatch(cell):
                    marks.add(mark)
    return marks


def to_number(cell: str, mark: str) -> float:
    """The value of `cell` with decimal `mark`: NaN if it is missing, or else ValueError."""
    cell = plain(cell)
    if cell.lower() in MISSING:
        return float("nan")
    other = "," if mark == "." else "."
    if _GROUPED[mark].fullmatch(cell):
        cell = re.sub(f"[{other}' ]", "", cell)
    if other in cell or "_" in cell:
        raise ValueError(cell)
    return float(cell.replace(",", "."))
