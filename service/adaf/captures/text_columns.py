"""What the columns of a table in lower-case text hold: I, Q, whole samples, or something else."""

import re

import numpy as np

from adaf.phy.errors import InputError
from adaf.phy.numerics.arrays import Array

# A column that rises through this many rows counts samples or time: 1 in 16! signals does so.
_RISING_ROWS = 16
_UNIT = re.compile(r"\*?i(?!n)")
_COUNTER = re.compile(r"(|#|n|t|no|nr|idx|index|row|samples?|time|timestamp|unnamed 0)( \D*)?")
_REAL, _IMAGINARY = {"i", "re", "real", "inphase"}, {"q", "im", "imag", "imaginary", "quadrature"}
_POLAR = {"phase", "angle", "arg"}


def to_number(field: str) -> complex:
    # Python brackets a complex number, but a spreadsheet brackets a negative one.
    if "(" in field and "j" not in field and "i" not in field:
        raise ValueError(field)
    try:
        return complex(field)
    except ValueError:
        return complex(_UNIT.sub("j", field.strip(" \t\"'()[]")).replace(",", "."))


def is_number(field: str) -> bool:
    try:
        to_number(field)
    except ValueError:
        return False
    return True


def numbers_columns(sample: list[list[str]]) -> bool:
    """Tell whether the first row is 0, 1, 2, ..., as pandas names columns that have no names."""
    names = [name.strip() for name in sample[0]]
    counted = names[1:] if names[:1] == [""] else names
    if not counted or counted != [*map(str, range(len(counted)))]:
        return False
    if not names[0]:
        return bool(sample[1][0].strip())
    return len(names) > 2 or all(re.search(r"[.,j]", field) for row in sample[1:] for field in row)


def choose_columns(name: str, header: list[str], sample: list[list[str]]) -> tuple[list[int], bool]:
    """Return the columns that hold samples, and whether the header has put them in pairs of I and Q."""
    width = len(sample[0])
    cells = [[row[n] for row in sample if n < len(row)] for n in range(width)]
    filled = [n for n in range(width) if "".join(cells[n]).strip()]
    if 1 < len(header) == width - 1:
        header = ["", *header]  # R gives its row names no title.
    if len(header) != width:
        return filled, False
    words = [re.findall(r"[a-z]+|\d+|#", re.sub(r"in.phase", "inphase", title)) for title in header]
    roles = [(bool(_REAL & {*title}), bool(_IMAGINARY & {*title})) for title in words]
    real, imaginary = (
        _by_number([n for n, found in enumerate(roles) if found == role], words)
        for role in ((True, False), (False, True))
    )
    if real and imaginary and len(real) != len(imaginary):
        raise InputError(
            "wrong_shape",
            f"the header of {name} names {len(real)} I and {len(imaginary)} Q columns; expected as many",
        )
    if real and imaginary:
        return [n for pair in zip(real, imaginary, strict=True) for n in pair], True
    if polar := [header[n].strip() for n in filled if _POLAR & {*words[n]}]:
        raise InputError(
            "not_complex", f"{name} has the column {polar[0]!r}; expected I and Q, not polar form"
        )
    # "sample" may as well be the title of the samples, so a counter must look like one too.
    kept = [
        n
        for n in filled
        if any(map(is_number, cells[n]))
        and not (_COUNTER.fullmatch(" ".join(words[n])) and _never_falls(cells[n]))
    ]
    return _by_number(kept or filled, words), False


def without_counters(table: Array) -> Array:
    """Drop leading columns of times or sample numbers that no header has named."""
    while table.shape[1] > 1 and len(table) >= _RISING_ROWS:
        if table[:, 0].imag.any() or not (table[1:, 0].real > table[:-1, 0].real).all():
            break
        table = table[:, 1:]
    return table


def _by_number(columns: list[int], words: list[list[str]]) -> list[int]:
    """Put rx10 after rx9, where the titles differ only in their numbers."""
    if len({tuple(word for word in words[n] if not word.isdecimal()) for n in columns}) > 1:
        return columns
    return sorted(columns, key=lambda n: [int(word) for word in words[n] if word.isdecimal()])


def _never_falls(fields: list[str]) -> bool:
    numbers = np.array([to_number(field) for field in fields if is_number(field)])
    return not numbers.imag.any() and bool((numbers.real[1:] >= numbers.real[:-1]).all())
