"""The files of GNU Radio's File Meta Sink, with their headers inline or in NAME.hdr.

Each segment has a header: a serialised PMT dictionary, then extras that are skipped. `strt` is the length
of both, and `bytes` that of the samples.
"""

import struct
from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from adaf.captures.formats import detached_header, is_gnuradio
from adaf.captures.samples import Samples, Workspace
from adaf.captures.segments import Segment, open_segments
from adaf.phy.errors import InputError, check_integer, check_number

# By the header's `type`. 3 is C's long, whose width the file does not give.
_PARTS = {0: "i1", 1: "<i2", 2: "<i4", 4: "<i8", 5: "<f4", 6: "<f8"}
_TRUE, _FALSE, _SYMBOL, _NULL, _PAIR, _DICT, _TUPLE = 0, 1, 2, 6, 7, 9, 12
_NUMBERS = {3: ">i", 4: ">d", 11: ">Q", 13: ">q"}
_HEADER_BYTES = 149
_MAX_SEGMENTS = 1 << 18


class _Header(NamedTuple):
    length: int
    size: int
    seconds: int
    fraction: float
    rate: float
    item_type: int
    item_size: int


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
    first = found[0][0]
    for header, _ in found:
        if (header.rate, header.item_type, header.item_size) != (
            first.rate,
            first.item_type,
            first.item_size,
        ):
            raise InputError(
                "unreadable_file", f"{path} changes its rate or type between segments; expected one of each"
            )
    part = np.dtype(_PARTS[first.item_type])
    channels, odd = divmod(first.item_size, 2 * part.itemsize)
    if odd:
        raise InputError(
            "not_complex", f"{path} has items of {first.item_size} bytes of {part.name}; expected I and Q"
        )
    samples = open_segments(str(path), path, part, channels, [*_segments(found)], end)
    return {"": replace(samples, sample_rate=first.rate)}


def _segments(found: list[tuple[_Header, int]]) -> Iterator[Segment]:
    """Number the segments that bring a time stamp from the radio, as the one after an overflow does."""
    first, expected = found[0][0], set[int]()
    # Seconds since 1970 times the rate are more than a float holds.
    origin = round((first.seconds + Fraction(first.fraction)) * Fraction(first.rate))
    for header, offset in found:
        index = round((header.seconds - first.seconds + header.fraction - first.fraction) * first.rate)
        yield Segment(offset, header.size, None if index in expected else origin + index)
        # Without a stamp the sink counts on from the last header or, at any other tag, repeats its time.
        expected = {index, index + header.size // header.item_size}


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
        fields, (node, _) = {}, _value(data, 0)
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
    return _Header(length, size, seconds, fraction, rate, kind, item)


def _value(data: bytes, at: int) -> tuple[Any, int]:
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
            item, at = _value(data, at)
            items.append(item)
        return tuple(items), at
    return struct.unpack_from(_NUMBERS[tag], data, at)[0], at + struct.calcsize(_NUMBERS[tag])
