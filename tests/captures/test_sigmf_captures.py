"""SigMF's captures, offsets and rates, as its schema defines them."""

import json
from pathlib import Path

import numpy as np
import pytest
import sigmf
from hypothesis import given
from hypothesis import strategies as st

from tests.captures.helpers import bits, codes, counting, details, read, refused, replies

DETECT = ("detect", "--cell", "cell.json", "--json")


def save(stem, data, captures, **fields):
    def core(mapping):
        return {f"core:{key}": value for key, value in mapping.items()}

    if not isinstance(data, bytes):
        data, fields = data.astype("<c8").tobytes(), {"num_channels": data.shape[1]} | fields
    head = core({"datatype": "cf32_le", "version": "1.2.0", "sample_rate": 960e3} | fields)
    Path(f"{stem}.sigmf-data").write_bytes(data)
    path = Path(f"{stem}.sigmf-meta")
    path.write_text(json.dumps({"global": head, "captures": [*map(core, captures)], "annotations": []}))
    return path


def save_with_loss(stream, at, lost, stem="x"):
    captures = [
        {"sample_start": 0, "global_index": 7000},
        {"sample_start": at, "global_index": 7000 + at + lost},
    ]
    return save(stem, np.delete(stream, np.s_[at : at + lost], 0), captures)


def collect(names):
    sigmf.SigMFCollection([str(name) for name in names]).tofile("all", overwrite=True)
    return "all.sigmf-collection"


@given(
    st.lists(st.tuples(st.integers(1, 9), st.integers(0, 5), st.integers(0, 7)), min_size=1, max_size=5),
    st.integers(1, 3),
    st.sampled_from([0, 1000]),
    st.slices(60).map(lambda rows: slice(rows.start, rows.stop)),
)
def test_any_captures_land_where_their_global_index_says(tmp_path_factory, plan, channels, offset, rows):
    expected, data, captures, stored = counting(0, channels), b"", [], 0
    for count, lost, header in plan:
        chunk, lost = counting(count, channels) + stored, lost * bool(captures)
        index = 10**15 + len(expected) + lost
        captures.append({"sample_start": offset + stored, "header_bytes": header, "global_index": index})
        expected = np.concatenate([expected, np.zeros((lost, channels)), chunk])
        data, stored = data + b"H" * header + chunk.astype("<c8").tobytes(), stored + count
    stem = tmp_path_factory.getbasetemp() / "any"
    path = save(stem, data + b"end", captures, num_channels=channels, offset=offset, trailing_bytes=3)
    values, samples = read(path)
    assert np.array_equal(values, expected)
    assert np.array_equal(samples[rows], expected[rows])
    lacking = [n for gap in samples.gaps for n in range(gap.start, gap.stop)]
    assert (lacking, codes(samples)) == (np.flatnonzero(expected[:, 0] == 0).tolist(), [])


@given(st.lists(st.tuples(st.integers(0, 6), st.integers(1, 9), st.integers(0, 4)), min_size=2, max_size=4))
def test_streams_share_one_time_axis_and_each_gap_names_its_antennas(tmp_path_factory, plan):
    source, paths, earliest = counting(40, len(plan)), [], min(late for late, _, _ in plan)
    expected = source.copy()
    for antenna, (late, at, lost) in enumerate(plan):
        captures = [{"sample_start": late}, {"sample_start": late + at, "global_index": late + at + lost}]
        kept = np.delete(source[late:, antenna : antenna + 1], np.s_[at : at + lost], 0)
        paths.append(save(tmp_path_factory.getbasetemp() / f"s{antenna}", kept, captures, offset=late))
        expected[:late, antenna] = expected[late + at : late + at + lost, antenna] = 0
    values, samples = read(*paths, num_antennas=len(plan))
    assert np.array_equal(values, expected[earliest:])
    assert np.array_equal(samples[2:11], values[2:11])
    named = np.zeros(values.shape, bool)
    for gap in samples.gaps:
        named[gap.start : gap.stop, [*gap.antennas] or slice(None)] = True
    assert np.array_equal(named, values == 0)


@pytest.mark.parametrize(
    ("lost", "effect"), [(3, "touch no block"), (37, "block(s) 2,"), (80, "block(s) 2,")]
)
def test_a_declared_gap_is_named_and_the_other_blocks_are_right(lost, effect, made, adaf):
    (reply,) = replies(adaf(*DETECT, save_with_loss(made.stream, 160, lost)))
    assert f"{lost} samples missing at sample 160" in details(reply, "missing_samples")
    assert effect in details(reply, "missing_samples")
    assert np.array_equal(bits(reply)[:, [0, 2]], made.truth.bits[:, [0, 2]])


@pytest.mark.parametrize("options", [(), ("--start", "auto")])
def test_frames_go_on_beyond_a_gap_of_any_length(options, made, adaf):
    captures = [{"sample_start": 0}, {"sample_start": 320, "global_index": 320 * 10**12}]
    path = save("x", np.tile(made.stream, (3, 1)), captures)
    found = replies(adaf(*DETECT, path, "--num-blocks", 4, *options))
    assert [reply["start"] for reply in found] == [0, 320 * 10**12, 320 * 10**12 + 320]
    assert [len(reply["warnings"]) for reply in found] == [0, 1, 0]
    assert all(np.array_equal(bits(reply), made.truth.bits) for reply in found)


def test_training_names_a_gap(made, adaf):
    path = save_with_loss(made.soundings.reshape(-1, 24), 70, 2)
    (reply,) = replies(adaf("train", path, "--cell", "cell.json", "--json", "--start", 0, "--no-prefix"))
    assert "2 samples missing at sample 70" in details(reply, "missing_samples")


def test_the_first_capture_is_the_start_unless_one_is_stated(made, check_clean):
    path = save("x", np.concatenate([made.stream[100:277], made.stream]), [{"sample_start": 177}])
    for options in ((), ("--start", 177)):
        assert check_clean(path, *options)[0]["start"] == 177


def test_each_capture_may_have_a_header(made, check_clean):
    data = b"".join(b"H" * 44 + half.astype("<c8").tobytes() for half in np.split(made.stream, 2))
    check_clean(save("x", data, [{"sample_start": n, "header_bytes": 44} for n in (0, 160)], num_channels=24))


def test_a_collection_is_aligned_by_its_offsets(made, check_clean):
    stream = np.concatenate([made.stream[-50:], made.stream])
    names = [
        save(f"r{late}", part[late:], [{"sample_start": late}], offset=late)
        for late, part in zip((0, 40, 7), np.split(stream, 3, axis=1), strict=True)
    ]
    check_clean(collect(names), "--start", 50)


def test_streams_must_share_a_rate_but_need_not_share_a_clock(made, refusal, check_clean):
    left, right = np.split(made.stream, 2, axis=1)
    names = [save("a", left, []), save("b", right, [], sample_rate=1920e3)]
    for words in ([collect(names)], names):
        assert "a.sigmf-meta was sampled at 960000 Hz, and b.sigmf-meta at 1920000 Hz" in refusal(*words)
    save("b", right, [{"sample_start": 0, "global_index": 10**9}])
    check_clean(collect(names), warnings=["unrelated_clocks"])


@pytest.mark.parametrize(
    ("second", "code"),
    [
        ({"sample_start": 4, "global_index": 2}, ["clock_stepped_back"]),
        ({"sample_start": 4, "frequency": 2e9}, ["retuned"]),
        ({"sample_start": 40}, ["truncated_file"]),
        ({"sample_start": 4, "frequency": 1e9}, []),
    ],
)
def test_other_breaks_keep_the_samples_and_are_named(second, code, tmp_path):
    first = {"sample_start": 0, "global_index": 100, "frequency": 1e9}
    values, samples = read(save(tmp_path / "x", counting(9), [first, second], offset=50))
    assert np.array_equal(values, counting(9))
    assert codes(samples) == code


@pytest.mark.parametrize(
    ("captures", "words"),
    [
        ([{"sample_start": 5}, {"sample_start": 2}], "not in order of core:sample_start"),
        ([{"sample_start": -1}], "core:sample_start of capture 0"),
        ([{"sample_start": 0, "header_bytes": "4"}], "core:header_bytes of capture 0"),
        ([{"sample_start": 0, "header_bytes": 10**30}], "[truncated_file]"),
        ([{"sample_start": 0}, {"sample_start": 1, "global_index": 2**64}], "[too_large]"),
    ],
)
def test_malformed_captures_are_refused_by_name(captures, words, tmp_path):
    assert words in refused(save(tmp_path / "x", counting(9), captures))


def test_oversized_metadata_is_not_read(tmp_path):
    with save(tmp_path / "x", counting(9), []).open("r+b") as file:
        file.truncate(1 << 27)
    assert "bytes of metadata" in refused(tmp_path / "x.sigmf-data")
