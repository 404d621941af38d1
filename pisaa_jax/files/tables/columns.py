"""Judge a column by how often each of its levels occurs, gaps aside."""

import unicodedata
from collections.abc import Iterator, Mapping, Sequence

from pisaa_jax.files.tables import cells
from pisaa_jax.files.tables.table import MAX_LEVELS

_MANY_LEVELS = 20  # Scales and codes seldom have more.
_NO_VALUES = "no values"


def flaw(tally: Mapping[str, int], overflows: bool) -> str | None:
    """What a column has that makes it of no use: it is empty, an ID or a measurement."""
    levels, rows = len(tally), sum(tally.values())
    if not levels:
        return _NO_VALUES
    if overflows:
        return f"more than {MAX_LEVELS} different values"
    quantities = list(filter(cells.is_quantity, tally))
    measured = len(quantities) > _MANY_LEVELS and any(map(cells.is_continuous, quantities))
    if levels == rows >= 5 or levels > max(10, rows / 2) or measured:
        return f"{levels} different values in {rows:,} rows"
    return None


def refuse_columns(flaws: Mapping[str, str]) -> None:
    """Name them all at once, so that one more run is enough."""
    if not flaws:
        return
    findings = [
        f"column {name!r} has {found}"
        + ("" if found == _NO_VALUES else ", so it looks like an ID or a measurement")
        for name, found in flaws.items()
    ]
    grouping = (
        "" if set(flaws.values()) == {_NO_VALUES} else "group such values into a few levels, or "
    )
    raise ValueError(f"{'; '.join(findings)}; {grouping}{ignore_option(list(flaws))}")


def ignore_option(names: Sequence[str]) -> str:
    flags = " ".join(f"--ignore {name!r}" for name in names)
    return f"leave {'them' if len(names) > 1 else 'it'} out with ignore={list(names)} ({flags})"


def doubts(tally: Mapping[str, int], merged: Sequence[str]) -> Iterator[str]:
    """What a column has that its owner may not mean."""
    if merged:
        yield (
            f"both {merged[0]!r} and {merged[1]!r}, which count as one number; if they are "
            "different labels, rename one, or pass the column as strings"
        )
    if (slip := next(_slips(tally), None)) is not None:
        yield f"{slip}; each counts as a level of its own"


def _slips(tally: Mapping[str, int]) -> Iterator[str]:
    if sum(map(cells.is_quantity, tally)) > _MANY_LEVELS:
        yield f"{len(tally)} different values, so group them if they are measurements"
    words = list(filter(cells.is_word, tally))
    if len(words) == 1 and len(tally) > 2:
        if tally[words[0]] == 1 and words != ["None"]:
            yield f"a single {words[0]!r} among numbers"
        if not words[0].strip(cells.DASHES + "."):
            yield f"{words[0]!r} among numbers, so leave such cells blank if they are gaps"
    spellings: dict[str, str] = {}
    for level in tally:
        loose = unicodedata.normalize("NFKC", level).casefold().rstrip(".").replace(",", ".")
        if (other := spellings.setdefault(cells.label(" ".join(loose.split())), level)) != level:
            yield f"both {other!r} and {level!r}"
