"""Split a text file into rows of cells, finding its encoding and its delimiter."""

import codecs
import csv
import io
import re
import shutil
import tempfile
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import chain, islice
from typing import IO

from pisaa_jax.files.atomic import FilePath

MAX_LINE = 1_000_000

_BLOCK = 1 << 20
_SAMPLE_LINES = 200
_MARKS = {  # UTF-32 comes first because its little-endian mark starts with that of UTF-16.
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_ARCHIVES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")  # xlsx, xls, gzip
# Western text has its accents among plain letters. Other code pages give unbroken runs of high
# bytes, and damaged UTF-8 still holds well-formed sequences.
_NOT_WESTERN = re.compile(
    rb"[\x80-\xff]{4}|(?<![A-Za-z\x80-\xff])[\x80-\xff]{2,3}(?![A-Za-z\x80-\xff])"
    rb"|[\xc2-\xc5][\x80-\xbf]|[\xe0-\xef][\x80-\xbf]{2}"
)
_NAME_ENCODING = "save it as UTF-8, or name its encoding with encoding= (--encoding)"


@contextmanager
def open_rows(
    path: FilePath, delimiter: str | None, encoding: str | None
) -> Iterator[tuple[Iterator[tuple[int, list[str]]], str]]:
    """Yield the (line number, cells) of each row that is not blank, and the delimiter in use."""
    if delimiter in ("\\t", "tab"):  # A tab is hard to type in a shell.
        delimiter = "\t"
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n\0'):
        raise ValueError(
            f"delimiter (--delimiter) must be one character, such as ';' or 'tab', "
            f"got {delimiter!r}"
        )
    try:
        with ExitStack() as stack:
            file: IO[bytes] = stack.enter_context(open(path, "rb"))
            if not file.seekable():  # Finding the encoding takes a pass of its own.
                pipe, file = file, stack.enter_context(tempfile.TemporaryFile())
                shutil.copyfileobj(pipe, file)
            encoding = encoding or find_encoding(file)
            file.seek(0)
            lines = _lines(stack.enter_context(_as_text(file, encoding)))
            sample = list(islice(lines, _SAMPLE_LINES)) or [""]
            sample[0] = sample[0].removeprefix("\ufeff")
            if declared := re.match(r'"?sep=([^"\r\n\0])"?[,;\s]*$', sample[0], re.IGNORECASE):
                delimiter, sample[0] = delimiter or declared[1], "\n"
            delimiter = delimiter or _find_delimiter(sample)
            yield _rows(chain(sample, lines), delimiter), delimiter
    except OSError as error:
        raise ValueError(f"cannot read the file: {error.strerror}") from None
    except UnicodeError:
        raise ValueError(f"the file is not valid {encoding}; {_NAME_ENCODING}") from None


def find_encoding(file: IO[bytes]) -> str:
    head = next(_blocks(file), b"")[:4096]
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > 10 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    controls = len(re.findall(rb"[\x00-\x08\x0e-\x1a]", head))
    if head.startswith(_ARCHIVES) or controls > 3 + len(head) / 20:
        raise ValueError("this is not a text file; save a workbook as CSV, or unpack an archive")
    try:
        for _ in codecs.iterdecode(_blocks(file), "utf-8"):
            pass
    except UnicodeDecodeError:
        if any(map(_NOT_WESTERN.search, _blocks(file))):
            raise ValueError(
                f"the file is neither UTF-8 nor clearly Windows-1252; {_NAME_ENCODING}"
            ) from None
        return "cp1252"
    return "utf-8"


def _blocks(file: IO[bytes]) -> Iterator[bytes]:
    file.seek(0)
    return iter(lambda: file.read(_BLOCK) + file.readline(_BLOCK), b"")


def _as_text(file: IO[bytes], encoding: str) -> IO[str]:
    try:
        return io.TextIOWrapper(file, encoding, newline="")
    except LookupError:
        raise ValueError(
            f"unknown encoding (--encoding) {encoding!r}; examples are utf-8, cp1252 and gbk"
        ) from None


def _lines(text: IO[str]) -> Iterator[str]:
    while line := text.readline(MAX_LINE + 1):
        if len(line) > MAX_LINE:
            raise ValueError(f"a line is longer than the limit of {MAX_LINE:,} characters")
        yield line


def _find_delimiter(sample: list[str]) -> str:
    """Choose the delimiter that splits the most lines into one same number of cells."""
    lines = [line for line in sample if line.strip()]
    fits = {delimiter: _even_rows(lines, delimiter) for delimiter in ",;\t|"}
    best, second = sorted(fits, key=lambda delimiter: -fits[delimiter])[:2]
    # Labels often hold spaces, so spaces are the last resort.
    if fits[best] <= len(lines) / 2 < _even_rows([line.strip() for line in lines], " "):
        return best if fits[best] > 1 else " "
    if fits[best] == fits[second] > 0:
        raise ValueError(
            f"both {best!r} and {second!r} could be the delimiter; "
            "choose with delimiter= (--delimiter)"
        )
    return best


def _even_rows(lines: list[str], delimiter: str) -> int:
    try:
        widths = Counter(map(len, csv.reader(lines, delimiter=delimiter, skipinitialspace=True)))
    except csv.Error:
        return 0
    return max((count for width, count in widths.items() if width > 1), default=0)


def _rows(lines: Iterable[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    # Without `strict`, a quote left open would swallow the rest of the file unnoticed.
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    line = 1
    try:
        for cells in reader:
            if "".join(cells).strip():
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(
            f"line {line} is not valid CSV ({error}); check its quotes, or set delimiter= "
            "(--delimiter)"
        ) from None
