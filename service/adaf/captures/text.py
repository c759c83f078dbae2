"""Tables of samples as text, from a script, an instrument or a spreadsheet."""

import csv
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np

from adaf.captures.documents import decode_text
from adaf.captures.samples import Samples, Workspace
from adaf.captures.text_columns import choose_columns, is_number, numbers_columns, to_number, without_counters
from adaf.phy.errors import InputError, Notice

# Text is read whole, at some megabytes a second.
MAX_BYTES = 64 << 20
_MAX_PREAMBLE = 1000
_ROWS_SAMPLED = 200

_SPACED_SIGN = re.compile(r"(?<=[\d.]) +([-+]) *(?=[\d.,]+(?:e[-+]?\d+)?\*?[ij])")
_COMMA_NUMBER = r"[-+]?\d+(,\d+)?(e[-+]?\d+)?"
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,]\d{3})+")
# A spreadsheet's #N/A or #DIV/0! is a damaged sample, and no comment.
_CELL_ERROR = re.compile(r"#(n/?[av]\b|[\w/]+[!?](?![^,;\t]))")

Row = tuple[int, str]


def read_text_table(path: Path, workspace: Workspace) -> dict[str, Samples]:
    """Open a table [rows, columns]: complex if its values or its header say so, and otherwise real."""
    size = path.stat().st_size
    if size > min(MAX_BYTES, workspace.max_bytes):
        raise InputError(
            "too_large",
            f"{path} has {size} bytes of text; expected at most {min(MAX_BYTES, workspace.max_bytes):.0f}. "
            "Save long recordings as raw samples or .npy",
        )
    # Numbers are the same in every code page, and the rest is only looked at.
    text = decode_text(path.read_bytes(), str(path), errors="replace")
    header, rows = _header_and_rows(str(path), text)
    split = _splitter(rows)
    sample = [split(line) for _, line in rows[:_ROWS_SAMPLED]]
    names = split(header)
    if len(rows) > 1 and numbers_columns(sample):
        names, rows, sample = sample[0], rows[1:], sample[1:]
    width, warnings = len(sample[0]), []
    columns, paired = choose_columns(str(path), names, sample)
    marked = (row for row in (split(line) for _, line in rows) if re.search("[.,]", "".join(row)))
    _check_grouping(str(path), [*sample, *islice(marked, _ROWS_SAMPLED)], columns)
    if len(rows) > 1 and not text.endswith("\n") and _is_cut(split(rows[-1][1]), width):
        detail = f"{path} stops in the middle of line {rows.pop()[0]}, which was ignored. It is cut short"
        warnings.append(Notice("truncated_file", detail))
    table = np.fromiter(_values(str(path), rows, split, width, columns), complex).reshape(len(rows), -1)
    if paired:
        table = table[:, 0::2] + 1j * table[:, 1::2]
    else:
        table = without_counters(table)
        if not table.imag.any() and not any(re.search(r"[\d.][ij]\b", line) for _, line in rows[:1]):
            table = table.real
    samples = Samples.of(str(path), table.dtype, table.shape, table.__getitem__)
    return {"": replace(samples, warnings=tuple(warnings))}


def _header_and_rows(name: str, text: str) -> tuple[str, list[Row]]:
    """Return the last line before the numbers, and the lines from there on that are not blank or comments."""
    if "\0" in text.rstrip("\0"):
        raise InputError("mislabelled_file", f"{name} is not text; if it is raw samples, state their format")
    text = text.lower().replace("\u2212", "-").replace("\xa0", " ").replace("+-", "-").rstrip("\0")
    header, rows = "", list[Row]()
    for number, line in enumerate(text.split("\n"), 1):
        line = line.strip(" \ufeff")
        if not line.strip(",;|\t \"'"):
            continue
        comment = line.startswith(("#", "%", "//")) and not _CELL_ERROR.match(line)
        if not comment and (rows or _begins_numbers(line)):
            rows.append((number, line))
        elif not rows:
            # NumPy and Octave write the header as a comment.
            header = line.lstrip("#%/ ") if comment and line[1:2] not in ",;" else line
            if number > _MAX_PREAMBLE:
                break
    if not rows:
        raise InputError(
            "unreadable_file",
            f"{name} has no row of numbers in its first {_MAX_PREAMBLE} lines; expected columns of I and Q, "
            "or values such as 1+2i",
        )
    return header, rows


def _begins_numbers(line: str) -> bool:
    """Tell a row of numbers, even a damaged one, from a title or a setting."""
    fields = [field for field in re.split(r"[,;|\s]+", line[:1000]) if field.strip("\"'")]
    numeric = [
        is_number(field.strip("\"'()")) and field.strip("\"'()") not in ("i", "j") for field in fields
    ] or [False]
    return numeric[0] or any(map(_CELL_ERROR.match, fields)) or 2 * sum(numeric) > len(numeric)


def _splitter(rows: Sequence[Row]) -> Callable[[str], list[str]]:
    """Return what splits a line at this file's separator. Any comma that it leaves is a decimal comma."""
    lines = [_SPACED_SIGN.sub(r"\1", line) for _, line in rows[:_ROWS_SAMPLED]]
    bare = re.sub(r'"[^"\n]*"', "0", "\n".join(line.rstrip(";\t") for line in lines))
    # C++ prints a complex number as (1,2).
    bracketed = re.search(r"\([^(),ij]+,[^(),ij]+\)", bare) is not None
    separator = "," if bracketed else next((mark for mark in ";\t|," if mark in bare), None)
    if separator == "," and not bracketed:
        complex_value = rf"{_COMMA_NUMBER}(?=[-+]){_COMMA_NUMBER}[ij]"
        value = f"{_COMMA_NUMBER}|{complex_value}" if len(lines[0].split()) > 1 else complex_value
        if all(re.fullmatch(value, word) for word in re.sub(r"[()]", "", bare).split()):
            separator = None

    def split(line: str) -> list[str]:
        if "i" in line or "j" in line:
            line = _SPACED_SIGN.sub(r"\1", line)
        if bracketed:
            line = re.sub(r'[()"]', "", re.sub(r"\)[^()]*\(", ",", line))
        line = line.rstrip(f"; \t{separator or ''}")
        if '"' in line:
            return next(csv.reader([line], delimiter=separator or " ", skipinitialspace=True))
        return line.split(separator)

    return split


def _check_grouping(name: str, sample: list[list[str]], columns: list[int]) -> None:
    """Refuse 1,234 or 1.234 beside 567, where the mark may well group thousands."""
    for column in columns:
        fields = [row[column].strip() for row in sample if column < len(row)]
        marked = [field for field in fields if "." in field or "," in field]
        hundreds = any(re.fullmatch(r"[-+]?[1-9]\d\d", field) for field in fields)
        if marked and hundreds and all(map(_GROUPED.fullmatch, marked)):
            raise InputError(
                "unreadable_file",
                f"{name} has {marked[0]!r} among whole numbers; save it without separators of thousands",
            )


def _is_cut(fields: list[str], width: int) -> bool:
    return len(fields) < width or (len(fields) == width and not is_number(fields[-1]))


def _values(
    name: str, rows: Sequence[Row], split: Callable[[str], list[str]], width: int, columns: list[int]
) -> Iterator[complex]:
    for number, line in rows:
        fields = split(line)
        if len(fields) != width:
            raise InputError(
                "unreadable_file",
                f"line {number} of {name} has {len(fields)} column(s); expected {width}, "
                f"as in line {rows[0][0]}",
            )
        for column in columns:
            try:
                yield to_number(fields[column])
            except ValueError:
                raise InputError(
                    "unreadable_file",
                    f"line {number} of {name} has {fields[column].strip()[:40]!r} in column {column + 1}; "
                    "expected a number such as -1.5 or 1+2i",
                ) from None
