"""Files that other tools write in their own way, and files that are no capture at all."""

import bz2
import gzip
import json
import struct
import tarfile
import wave
import zipfile
from pathlib import Path

import numpy as np
import pytest
from scipy import io

from adaf import InputError
from adaf.captures.documents import load_document
from adaf.captures.matlab import write_mat73
from adaf.captures.sigmf_files import write_sigmf
from adaf.captures.spellings import respell
from tests.captures.helpers import codes, counting, read, refused

SAMPLES = counting(300)
SHORTS = SAMPLES.view(float).astype("<i2").tobytes()


@pytest.fixture(autouse=True)
def _in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def chunk(kind, data):
    return kind + struct.pack("<I", len(data)) + data


def test_every_data_chunk_of_a_wav_is_read():
    form = chunk(b"fmt ", struct.pack("<HHIIHH", 1, 2, 12000, 48000, 4, 16))
    packets = [chunk(b"kiwi", bytes(10)) + chunk(b"data", SHORTS[at : at + 400]) for at in (0, 400, 800)]
    whole = chunk(b"RIFF", b"WAVE" + form + b"".join(packets) + chunk(b"LIST", b"note"))
    for data, length, warned in ((whole, 300, []), (whole[:-54], 289, ["truncated_file"])):
        Path("x.wav").write_bytes(data)
        values, samples = read(Path("x.wav"))
        assert np.array_equal(values, SAMPLES[:length])
        assert codes(samples) == warned


@pytest.mark.parametrize("name", ["x.sigmf.bz2", "x.sigmf.tar.gz", "x.tgz", "x.tar.xz", "x.zip"])
def test_an_archive_is_known_by_its_content(name):
    write_sigmf(Path("x.sigmf-meta"), SAMPLES, 1e6)
    packer = name.rpartition(".")[2].removeprefix("t")
    with zipfile.ZipFile(name, "w") if packer == "zip" else tarfile.open(name, f"w:{packer}") as archive:
        for member in ("x.sigmf-meta", "x.sigmf-data"):
            (archive.write if packer == "zip" else archive.add)(member)
    assert np.array_equal(read(Path(name))[0], SAMPLES)


def test_sigmf_that_describes_an_iq_wav():
    with wave.open("x.wav", "wb") as file:
        file.setparams((2, 2, 48000, 0, "NONE", ""))
        file.writeframes(SHORTS)
    fields = {"core:datatype": "ri16_le", "core:num_channels": 2, "core:dataset": "x.wav"}
    capture = {"core:sample_start": 0, "core:header_bytes": 44, "core:frequency": 7e6}
    Path("x.sigmf-meta").write_text(json.dumps({"global": fields, "captures": [capture]}))
    values, samples = read(Path("x.sigmf-meta"))
    assert np.array_equal(values, SAMPLES)
    assert samples.center_frequency == 7e6
    Path("y.sigmf-meta").write_text(json.dumps({"global": fields | {"core:dataset": "y.dat"}}))
    assert "halve core:num_channels" in refused(Path("y.sigmf-meta"))


@pytest.mark.parametrize(
    ("name", "data", "words"),
    [
        ("x.png", b"\x89PNG\r\n\x1a\n" + bytes(99), "PNG picture"),
        ("x.fc32", b"\xff\xd8\xff\xe0\0\x10JFIF" + bytes(99), "JPEG picture"),
        ("x.svg", b'<?xml version="1.0"?>\n<svg>\n' + b" " * 99, "SVG picture"),
        ("x.wav", b"RIFX\0\0\0\x24WAVEfmt " + bytes(99), "big-endian WAV"),
        ("x.sc16.gz", gzip.compress(SHORTS), "compressed with gzip"),
        ("x.sc16", bz2.compress(SHORTS), "compressed with bzip2"),
        ("x.sigmf.zst", b"(\xb5/\xfd" + bytes(99), "compressed with zstd"),
    ],
    ids=range(7),
)
def test_a_stranger_is_called_by_its_name(name, data, words):
    Path(name).write_bytes(data)
    assert words in refused(Path(name))


def test_mat_version_4_is_named():
    io.savemat("x.mat", {"rx": SAMPLES}, format="4")
    assert "version 4; save it with -v7" in refused(Path("x.mat"))


@pytest.mark.parametrize("version", ["5", "7", "7.3"])
def test_a_cut_mat_is_called_cut(version):
    if version == "7.3":
        write_mat73(Path("x.mat"), SAMPLES)
    else:
        io.savemat("x.mat", {"n": 1, "rx": SAMPLES}, do_compression=version == "7")
    whole = Path("x.mat").read_bytes()
    for length in (60, 131, 300, len(whole) // 2, len(whole) - 1):
        Path("x.mat").write_bytes(whole[:length])
        assert "cut short" in refused(Path("x.mat")), length


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('{\n// the cell\n"a": 1}', r"a comment.*line 2"),
        ('{"a": 1 /* one */}', "a comment"),
        ('{"a": [1, 2,]}', "trailing comma"),
        ('{"a": 1,\n}', "trailing comma"),
        ("{'a': 1}", "quotes with '"),
        ('{"rnti": 0x4601}', "write 17921"),
        ('{"a": True}', "true, false or null"),
    ],
)
def test_a_habit_that_json_forbids_is_named(text, words):
    Path("x.json").write_text(text)
    with pytest.raises(InputError, match=words):
        load_document(Path("x.json"))


def test_quoted_numbers_are_numbers_but_ids_stay_text():
    user = {"user_id": "007", "rnti": "0x4601", "dmrs_ports": ["1"], "ul_sch": "False", "pilot": "1234"}
    assert respell({"carrier": {"fft_size": " 512", "carrier_frequency_hz": "3.5E9"}, "users": [user]}) == {
        "carrier": {"fft_size": 512, "carrier_frequency_hz": 3.5e9},
        "users": [user | {"rnti": 17921, "dmrs_ports": [1], "ul_sch": False}],
    }
