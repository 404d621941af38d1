"""What the cells of a table mean: labels, numbers, gaps, column names and titles."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from decimal import Context, Decimal
from typing import Any

Row = Sequence[Any]

_MARKERS = ("", "?", "NA", "N/A", "N.A.", "NaN", "NULL", "(null)", "<NA>", "#N/A")
_ERRORS = ("#CALC!", "#DIV/0!", "#NAME?", "#NULL!", "#NUM!", "#REF!", "#SPILL!", "#VALUE!")
# "None" is left out on purpose: it is a common label, as in None, Mild, Severe. So are "Na" and
# "Nan", an element and a name.
GAPS = frozenset(
    {spell(gap) for gap in _MARKERS + _ERRORS for spell in (str, str.lower, str.upper)}
    | {"Null", "N/a", "NaT", "\\N"}
)
DASHES = "-–—−"
HEADER_OPTION = (
    "set header=True (--header) if the first row names the columns, "
    "or header=False (--no-header) if it is data"
)

_DIGITS = 60
ENOUGH_ROWS = 20  # With fewer, a value may well not come up again.
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d{1,2})?")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_CURRENCY = r"(?:[A-Z]{0,2}[$¢£¥₠-₿]|USD|EUR|GBP|CHF|JPY|CNY|INR|CAD|AUD|[Kk]r\.?|Rs\.?)"
_AMOUNT = re.compile(  # $1.20, (1 200,50), <0.5, 37%, 12.5 kg, 4.1 mg/m3
    rf"[-+−(<>≤≥~\s]*{_CURRENCY}?[-+−(\s]*(?P<digits>[.,]?\d[\d.,'’\s]*(?:[eE][+-]?\d+)?)"
    r"(?:[^\d\s-][^\d-]{0,11}[23]?)?"
)
_MONTH = (
    r"(?:jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?"
    r"|sep(?:t|tember)?|oct(?:ober)?|(?:nov|dec)(?:ember)?)\.?"
)
_DATE_OR_TIME = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    r"(?:\d{4}[-/.年] ?\d\d?(?!\d)|\d\d?([-/.]) ?\d\d?\1 ?\d\d|\d\d?/\d\d|\d\d?:\d\d|\d+ days?,? \d"
    rf"|\d\d?(?:st|nd|rd|th|\.)?[- /]?{_MONTH}(?![a-z])|{_MONTH}[- /]\d)",
    re.IGNORECASE,
)


def text(cell: Any) -> str:
    """Return a cell without padding and with one spelling for each accent."""
    if isinstance(cell, bytes):
        cell = cell.decode(errors="backslashreplace")
    return unicodedata.normalize("NFC", str(cell)).strip("\0\ufeff").strip()


def label(cell: Any, decimal_comma: bool = False) -> str:
    """Return the level that a cell stands for. Equal numbers get one spelling."""
    spelled = text(cell)
    if not isinstance(cell, str) and (cell is None or spelled in ("nan", "NaT", "<NA>")):
        return ""
    # Where commas can be decimal, 1.000 and 1,000 could each be one or a thousand.
    if decimal_comma and _THOUSANDS.fullmatch(spelled):
        return spelled
    value = number(spelled.replace(",", ".") if decimal_comma else spelled)
    if value is None:
        return spelled
    plain = f"{value.normalize(Context(prec=_DIGITS)):f}" if value else "0"
    return plain if len(plain) <= _DIGITS else spelled


def number(spelled: str) -> Decimal | None:
    """Return the exact value of a number, or None for any other text."""
    return Decimal(spelled) if len(spelled) <= _DIGITS and _NUMBER.fullmatch(spelled) else None


def is_word(level: str) -> bool:
    return level not in GAPS and number(level.replace(",", ".")) is None


def is_quantity(level: str) -> bool:
    """Whether it is a number, perhaps with a currency or a unit, or a date or a time."""
    return len(level) <= _DIGITS and bool(_AMOUNT.fullmatch(level) or _DATE_OR_TIME.match(level))


def is_continuous(quantity: str) -> bool:
    """Whether it has a fraction, or is a date or a time. Whole numbers are often codes."""
    amount = _AMOUNT.fullmatch(quantity)
    return not amount or bool(
        re.search(r"[.,]\d", amount["digits"]) or _DATE_OR_TIME.match(quantity)
    )


def used_width(row: Row) -> int:
    """Count a row's cells up to the last that is not blank."""
    return next((i for i in range(len(row), 0, -1) if text(row[i - 1])), 0)


def count_title_rows(rows: Sequence[Row]) -> int:
    """Count the titles and export notes above a table, given the first rows of its file."""
    length = Counter(map(len, reversed(rows))).most_common(1)[0][0]
    width = max(used_width(row) for row in rows if len(row) == length)

    def is_note(row: Row) -> bool:
        # Spreadsheets pad a title with delimiters to the table's full width.
        room = width // 2 if len(row) == length else width - 1
        return is_word(label(row[0])) and (used_width(row) <= room or row[0].startswith("# "))

    count = next((i for i, row in enumerate(rows) if not is_note(row)), 0)
    notes, table = rows[:count], rows[count:]
    # A short row might be damaged data, so it is skipped only on further evidence.
    first_column = {label(row[0]) for row in table}
    if any(label(row[0]) in first_column for row in notes):
        return 0
    return count if all(used_width(row) == 1 for row in notes) or is_header(table) else 0


def is_header(rows: Sequence[Row]) -> bool | None:
    """Tell whether the first row names the columns, or return None if it could be either.

    The evidence is that values come up again lower in their column, and names do not.
    """
    first, *rest = rows
    if not all(isinstance(cell, str) for cell in first):
        return False
    columns = [
        (label(cell), set(map(label, {row[i] for row in rest if i < len(row)})))
        for i, cell in enumerate(first)
        if label(cell) not in GAPS
    ]
    names = [name for name, _ in columns]
    recurring = sum(name in below for name, below in columns)
    distinct = len(set(names)) == len(names)

    if not any(map(is_word, names)):
        # Whole numbers can be names too: years, or the 0, 1, 2 that pandas writes.
        counting = len(names) > 2 and any(
            names == [str(start + i) for i in range(len(names))] for start in (0, 1)
        )
        unusual = distinct and all(map(str.isdecimal, names)) and recurring < len(names) / 2
        return None if counting or unusual else False
    words = all(map(is_word, names))
    if recurring == 0:
        return True if words or len(rest) >= ENOUGH_ROWS else None
    others = [row for row in rest if list(row) != list(first)]
    if words and distinct and 0 < len(others) < len(rest) and is_header([first, *others]):
        return None  # The copies may be the headers of joined files.
    if recurring == len(names) or (not distinct and recurring > len(names) / 2):
        return False
    if words and distinct:  # As in "smoker" above smoker and non-smoker.
        above_numbers = any(not any(map(is_word, below)) for _, below in columns)
        if above_numbers or (len(rest) >= ENOUGH_ROWS and recurring < len(names) / 2):
            return True
    return None
