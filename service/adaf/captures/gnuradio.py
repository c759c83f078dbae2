"""The files of GNU Radio's File Meta Sink, with their headers inline or in NAME.hdr.

Each segment has a header: a serialised PMT dictionary, then extras. `strt` is the length
of both, and `bytes` that of the samples.
"""

import math
import re
import struct
from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction
from itertools import pairwise
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from adaf.captures.formats import detached_header, is_gnuradio
from adaf.captures.samples import Samples, Workspace
from adaf.captures.segments import Segment, open_segments
from adaf.phy.errors import InputError, Notice, check_integer, check_number

# By the header's `type`. 3 is C's long, whose width the file does not give.
_PARTS = {0: "i1", 1: "<i2", 2: "<i4", 4: "<i8", 5: "<f4", 6: "<f8"}
_TRUE, _FALSE, _SYMBOL, _NULL, _PAIR, _DICT, _TUPLE = 0, 1, 2, 6, 7, 9, 12
_NUMBERS = {3: ">i", 4: ">d", 5: ">16s", 11: ">Q", 13: ">q"}
_HEADER_BYTES = 149
_MAX_SEGMENTS = 1 << 18
_PLAIN_TERM, _MOST_TERM = 16, 1024  # Of a relative rate, as a fraction.
# A radio's clock has run for longer than this by its first sample, unless it was set to begin there.
_LONGEST_FIRST_GAP_S = 0.01


class _Header(NamedTuple):
    length: int
    size: int
    seconds: int
    fraction: float
    rate: float
    item_type: int
    item_size: int
    is_complex: bool


def read_gnuradio(path: Path, workspace: Workspace) -> dict[str, Samples]:
    end, detached = path.stat().st_size, detached_header(path)
    with (detached or path).open("rb") as file:
        found = [*_walk(str(detached or path), file, inline=detached is None)]
    if not found:
        raise InputError("truncated_file", f"{detached or path} is cut short inside its GNU Radio header")
    # The sink states a segment's size when it closes it, so the last has none if the sink was killed.
    last, offset = found[-1]
    found[-1] = last._replace(size=last.size or max(end - offset, 0)), offset
    found = [entry for entry in found if entry[0].size] or found
    headers = [header for header, _ in found]
    relative, lead = _before_the_radio(headers)
    timed = headers[lead]
    if len({(each.item_type, each.item_size, each.is_complex) for each in headers}) > 1 or any(
        each.rate != timed.rate for each in headers[lead:]
    ):
        raise InputError(
            "unreadable_file", f"{path} changes its rate or type between segments; expected one of each"
        )
    part = np.dtype(_PARTS[timed.item_type])
    values, warnings = _values_per_item(path, timed, part)
    segments = [Segment(offset, header.size) for header, offset in found[:lead]]
    segments += _segments(found[lead:], 1 if lead else relative)
    samples = open_segments(str(path), path, part, max(values // 2, 1), segments, end)
    # Where I and Q are an item each, a relative rate counts both.
    rate = timed.rate * (1 if lead or relative == 1 else relative / (1 + (values == 1)))
    tuned = _tuned(detached or path, found[lead][1] - timed.length if detached is None else 0, timed.length)
    warnings += samples.warnings
    return {"": replace(samples, sample_rate=float(rate), center_frequency=tuned, warnings=warnings)}


def _values_per_item(path: Path, header: _Header, part: np.dtype[Any]) -> tuple[int, tuple[Notice, ...]]:
    """GNU Radio has no complex integers, so it calls I and Q in turn real, singly or in vectors."""
    values, rest = divmod(header.item_size, part.itemsize)
    integers = part.kind == "i"
    if rest or (values % 2 and not (integers and values == 1)) or not (integers or header.is_complex):
        kind = "" if header.is_complex else "real "
        raise InputError(
            "not_complex",
            f"{path} has items of {header.item_size} bytes of {kind}{part.name}; expected I and Q. Record "
            "with the File Meta Sink's input type set to complex",
        )
    if header.is_complex or values <= 2:
        return values, ()
    detail = f"{path} declares real vectors of {values} integers; they were read as I and Q in turn"
    return values, (Notice("real_samples", detail),)


def _before_the_radio(headers: list[_Header]) -> tuple[Fraction, int]:
    """Return the sink's relative rate, and how many headers come before a late first time tag.

    Until a tag comes, the sink counts from 0, and only where a segment is full. It does so at its rate
    times the relative rate, which no header states.
    """
    first, full = headers[0], max(header.size for header in headers)
    if first.seconds or first.fraction or not first.rate:
        return Fraction(1), 0
    relative = None
    for number, (before, header) in enumerate(pairwise(headers), 1):
        elapsed = header.seconds - before.seconds + header.fraction - before.fraction
        if not elapsed:
            continue
        ratio = before.size / before.item_size / (elapsed * first.rate)
        if relative is None and before.size == full and 1 / _MOST_TERM <= ratio <= _MOST_TERM:
            # One step alone may as well be a gap, unless its ratio is a plain one.
            again = [each.seconds + each.fraction for each in headers[number + 1 : number + 2]]
            repeated = bool(again) and math.isclose(again[0], 2 * elapsed)
            relative = Fraction(ratio).limit_denominator(_MOST_TERM**2 if repeated else _PLAIN_TERM)
            relative = relative if math.isclose(relative, ratio) else None
        if not math.isclose(relative or 1, ratio, rel_tol=1e-6):
            return relative or Fraction(1), number if elapsed > _LONGEST_FIRST_GAP_S else 0
    return relative or Fraction(1), 0


def _segments(found: list[tuple[_Header, int]], relative: Fraction | int) -> Iterator[Segment]:
    """Number the segments that bring a time stamp from the radio, as the one after an overflow does."""
    first, expected = found[0][0], set[int]()
    rate = Fraction(first.rate) * relative
    # Seconds since 1970 times the rate are more than a float holds.
    origin = round((first.seconds + Fraction(first.fraction)) * rate)
    for header, offset in found:
        index = round((header.seconds - first.seconds + header.fraction - first.fraction) * rate)
        yield Segment(offset, header.size, None if index in expected else origin + index)
        # Without a stamp the sink counts on from the last header or, at any other tag, repeats its time.
        expected = {index, index + header.size // header.item_size}


def _tuned(path: Path, place: int, length: int) -> float | None:
    """Return the tag rx_freq, which a radio's source adds to a header's extras."""
    with path.open("rb") as file:
        file.seek(place)
        tag = re.search(rb"\x02\0\x07rx_freq\x04(.{8})", file.read(min(length, 1 << 16)), re.DOTALL)
    tuned = struct.unpack(">d", tag[1])[0] if tag else math.nan
    return tuned if math.isfinite(tuned) else None


def _walk(name: str, file: IO[bytes], inline: bool) -> Iterator[tuple[_Header, int]]:
    """Yield each header, with the byte of the data file at which its samples begin."""
    place = offset = 0
    for _ in range(_MAX_SEGMENTS):
        file.seek(place)
        data = file.read(_HEADER_BYTES)
        if len(data) < _HEADER_BYTES:
            return
        header = _parse(f"the GNU Radio header at byte {place} of {name}", data)
        place += header.length
        yield header, place if inline else offset
        offset += header.size
        if inline:
            place += header.size
            file.seek(place)
            if not header.size and not is_gnuradio(file.read(_HEADER_BYTES)):
                return
    raise InputError("too_large", f"{name} has over {_MAX_SEGMENTS} segments; record with longer ones")


def _parse(where: str, data: bytes) -> _Header:
    try:
        fields, (node, _) = {}, pmt_value(data, 0)
        while node is not None:
            (key, value), node = node
            fields[key] = value
        seconds, fraction = fields["rx_time"]
        length, size, rate, kind, item = (fields[key] for key in ("strt", "bytes", "rx_rate", "type", "size"))
    except (struct.error, LookupError, TypeError, ValueError):
        raise InputError(
            "unreadable_file", f"{where} is damaged; strip the headers with GNU Radio's File Meta Source"
        ) from None
    check_integer(f"strt in {where}", length, _HEADER_BYTES, 1 << 40)
    check_integer(f"bytes in {where}", size, 0, 1 << 60)
    check_integer(f"size in {where}", item, 1)
    check_integer(f"rx_time in {where}", seconds)
    check_number(f"rx_time in {where}", fraction, -1e12, 1e12)
    check_number(f"rx_rate in {where}", rate, 0, 1e12)
    if kind not in _PARTS:
        raise InputError("unreadable_file", f"type in {where} is {kind!r}; expected one of {[*_PARTS]}")
    return _Header(length, size, seconds, fraction, rate, kind, item, fields.get("cplx") is not False)


def pmt_value(data: bytes, at: int) -> tuple[Any, int]:
    """Return the PMT at a byte, and the byte after it. A dictionary is a chain of (entry, rest) pairs."""
    tag, at = data[at], at + 1
    if tag in (_TRUE, _FALSE, _NULL):
        return None if tag == _NULL else tag == _TRUE, at
    if tag == _SYMBOL:
        (length,) = struct.unpack_from(">H", data, at)
        return data[at + 2 : at + 2 + length].decode(), at + 2 + length
    if tag in (_PAIR, _DICT, _TUPLE):
        count, at = (struct.unpack_from(">I", data, at)[0], at + 4) if tag == _TUPLE else (2, at)
        items = []
        for _ in range(count):
            item, at = pmt_value(data, at)
            items.append(item)
        return tuple(items), at
    return struct.unpack_from(_NUMBERS[tag], data, at)[0], at + struct.calcsize(_NUMBERS[tag])
