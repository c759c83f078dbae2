"""GNU Radio's metadata files, written here byte by byte as its PMT serialisation lays them out."""

import struct
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from adaf import InputError
from tests.captures.helpers import codes, counting, read, refused

TYPES = {1: "<i2", 2: "<i4", 5: "<f4", 6: "<f8"}
RATE = 960_000


def header(size, sample=0, *, kind=5, item=8, link=b"\x09", extras=b"\6", rate=RATE, real=False):
    """`link` joins a dictionary's entries. Older releases use the tag of a pair."""
    seconds, rest = divmod(sample, RATE)
    fields = {
        "strt": struct.pack(">BQ", 11, 149 + len(extras)),
        "bytes": struct.pack(">BQ", 11, size),
        "cplx": bytes([real]),
        "type": struct.pack(">Bi", 3, kind),
        "size": struct.pack(">Bi", 3, item),
        "rx_time": struct.pack(">BIBQBd", 12, 2, 11, seconds, 4, rest / RATE),
        "rx_rate": struct.pack(">Bd", 4, rate),
        "version": struct.pack(">Bi", 3, 0),
    }
    entries = (
        link + struct.pack(">BBH", 7, 2, len(key)) + key.encode() + value for key, value in fields.items()
    )
    data = b"".join(entries) + b"\6"
    assert len(data) == 149, "GNU Radio's METADATA_HEADER_SIZE"
    return data + extras


def raw(samples, kind=5):
    return np.stack([samples.real, samples.imag], -1).astype(TYPES[kind]).tobytes()


@given(
    st.lists(st.tuples(st.integers(1, 9), st.sampled_from(["full", "tag", 1, 5])), min_size=1, max_size=6),
    st.sampled_from([*TYPES]),
    st.integers(1, 3),
    st.sampled_from([b"\7", b"\x09"]),
    st.booleans(),
    st.booleans(),
)
def test_any_segments_give_the_stream_on_the_radios_clock(
    tmp_path_factory, plan, kind, channels, link, detached, killed
):
    """A segment ends when it is full, at a tag that leaves the time stale, or where samples are lost."""
    form = {"kind": kind, "item": len(raw(counting(1, channels), kind)), "link": link}
    expected, headers, chunks = counting(0, channels), [], []
    epoch = stamp = 1_800_000_000 * RATE - 3
    for number, (count, ending) in enumerate(plan, 1):
        chunks.append(raw(counting(count, channels) + number, kind))
        size = 0 if killed and number == len(plan) else len(chunks[-1])
        headers.append(header(size, stamp, extras=b"\6" * number, **form))
        expected = np.concatenate([expected, counting(count, channels) + number])
        if isinstance(ending, int) and number < len(plan):
            expected = np.concatenate([expected, np.zeros((ending, channels))])
        stamp = {"full": stamp + count, "tag": stamp}.get(ending, epoch + len(expected))
    path = tmp_path_factory.getbasetemp() / ("detached.dat" if detached else "inline.cfile")
    if detached:
        Path(f"{path}.hdr").write_bytes(b"".join(headers))
    path.write_bytes(
        b"".join(head * (not detached) + chunk for head, chunk in zip(headers, chunks, strict=True))
    )
    values, samples = read(path)
    assert np.array_equal(values, expected)
    assert (samples.sample_rate, codes(samples)) == (RATE, [])
    assert sum(gap.stop - gap.start for gap in samples.gaps) == np.sum(expected[:, 0] == 0)


def test_one_file_an_antenna_with_either_kind_of_header(made, check_clean):
    for antenna, column in enumerate(made.stream.T):
        Path(f"in{antenna}.dat").write_bytes(header(320 * 8) + raw(column) + header(0, 320))
        Path(f"out{antenna}.dat").write_bytes(raw(column))
        Path(f"out{antenna}.dat.hdr").write_bytes(header(320 * 8))
    for words in ("in*.dat", "in*.dat --format fc32", "out*", "out*.hdr"):
        check_clean(*words.split())


def segments(path, stamps, length, **form):
    """Write segments of one length, but for the shorter last, and return the samples."""
    samples, kind = counting(length * len(stamps) - 1), form.get("kind", 5)
    chunks = [raw(samples[first : first + length], kind) for first in range(0, len(samples), length)]
    heads = [header(len(chunk), stamp, **form) for chunk, stamp in zip(chunks, stamps, strict=True)]
    path.write_bytes(b"".join(map(bytes.__add__, heads, chunks)))
    return samples


@pytest.mark.parametrize(
    ("stamps", "form", "rate"),
    [
        ([0, 1250], {}, RATE / 2),
        ([0, 768, 1536, 2304], {}, RATE * 625 / 768),
        ([0, 125, 250], {}, RATE * 5),
        ([0, 3 * RATE, 3 * RATE + 625], {}, RATE),
        ([0, 625, 1250, 1_800_000_000 * RATE], {}, RATE),
        ([0, 1250, 2500], {"kind": 1, "item": 2, "real": True}, RATE),
        ([0, 625, 1250], {"kind": 1, "item": 4, "real": True}, RATE),
    ],
    ids=["halved", "resampled", "raised", "late tag", "later tag", "shorts in turn", "pairs of shorts"],
)
def test_the_sinks_own_count_invents_no_gap(stamps, form, rate, tmp_path):
    written = segments(tmp_path / "x", stamps, 625, **form)
    values, samples = read(tmp_path / "x")
    assert (samples.gaps, samples.sample_rate, codes(samples)) == ((), pytest.approx(rate), [])
    assert np.array_equal(values, written)


def test_samples_lost_after_a_late_tag_or_soon_after_time_0_are_a_gap(tmp_path):
    for stamps, gap in (([0, 3 * RATE, 3 * RATE + 700], (1250, 1325)), ([0, 700], (625, 700))):
        segments(tmp_path / "x", stamps, 625)
        assert [each[:2] for each in read(tmp_path / "x")[1].gaps] == [gap]


def test_the_tuned_frequency_is_read_from_the_extras(tmp_path):
    segments(tmp_path / "x", [5], 9, extras=b"\x09\7\2\0\7rx_freq" + struct.pack(">Bd", 4, 3.5e9) + b"\6")
    assert read(tmp_path / "x")[1].center_frequency == 3.5e9


def test_a_file_cut_off_keeps_its_whole_samples(tmp_path):
    (tmp_path / "x").write_bytes(header(80) + raw(counting(10))[:-11])
    values, samples = read(tmp_path / "x")
    assert np.array_equal(values, counting(8))
    assert codes(samples) == ["truncated_file"]


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (header(8)[:100], "inside its GNU Radio header"),
        (header(8)[:20] + bytes(200), "header at byte 0 of"),
        (header(8) + bytes(8) + bytes(200), "header at byte 158 of"),
        (header(8, item=4) + bytes(8), "[not_complex]"),
        (header(16, item=16, real=True) + bytes(16), "real float32; expected I and Q"),
        (header(8, kind=9) + bytes(8), "type in the GNU Radio header"),
        (header(8, item=0) + bytes(8), "size in the GNU Radio header"),
        (header(8, item=2**30) + bytes(8), "[truncated_file]"),
        (header(8, rate=np.nan) + bytes(8), "rx_rate in the GNU Radio header"),
        (header(8) + bytes(8) + header(8, rate=1) + bytes(8), "changes its rate"),
        (header(8, 1) + bytes(8) + header(8, 2**63) + bytes(8), "[too_large]"),
    ],
    ids=range(11),
)
def test_a_malformed_file_is_refused_by_name(data, words, tmp_path):
    (tmp_path / "x.fc32").write_bytes(data)
    assert words in refused(tmp_path / "x.fc32")


def test_endless_headers_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("adaf.captures.gnuradio._MAX_SEGMENTS", 10)
    (tmp_path / "x").write_bytes(header(0) * 11)
    assert "over 10 segments" in refused(tmp_path / "x")


@given(st.integers(4, 148), st.binary(min_size=1, max_size=4))
def test_a_damaged_header_raises_nothing_but_a_refusal(tmp_path_factory, place, patch):
    data, path = bytearray(header(80) + raw(counting(10))), tmp_path_factory.getbasetemp() / "damaged"
    data[place : place + len(patch)] = patch
    path.write_bytes(data)
    with suppress(InputError):
        assert read(path)[0].nbytes <= 4 * len(data)
