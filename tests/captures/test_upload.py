import io
import struct
import tarfile
import zlib

import h5py
import numpy as np
import pytest
import scipy.io

from adaf import InputError
from adaf.captures.upload import read_cell_upload, read_upload


def saved(save, *arguments, **options):
    file = io.BytesIO()
    save(file, *arguments, **options)
    return file.getvalue()


def refused(data, name):
    with pytest.raises(InputError) as caught:
        read_upload(data, name, num_antennas=24, max_bytes=1 << 20)
    return caught.value


def test_an_upload_is_read_whatever_its_name_says_of_folders(made):
    data = saved(scipy.io.savemat, {"rx": made.frame, "tx": made.soundings})
    samples = read_upload(data, "../../x.MAT", num_antennas=24, max_bytes=1 << 20, array="rx")
    assert np.array_equal(samples, made.frame)


def test_a_fault_of_the_file_is_told_or_else_refused(made):
    data, warnings = made.stream.astype("<c8").tobytes()[:-5], []
    samples = read_upload(data, "lab.fc32", num_antennas=24, max_bytes=1 << 20, warn=warnings.append)
    assert np.array_equal(samples, made.stream[:-1])
    assert [warning.detail for warning in warnings] == [refused(data, "lab.fc32").detail]
    assert warnings[0].detail.startswith("lab.fc32 stops 187 byte(s) into sample 319")


def test_text_is_read_within_the_limit():
    assert read_upload(b"1,2\n3,4\n", "x.csv", num_antennas=1, max_bytes=99).tolist() == [1 + 2j, 3 + 4j]
    assert refused(b"1,2\n" * 300_000, "x.csv").code == "too_large"


def test_a_small_file_cannot_unpack_to_a_large_array():
    assert refused(saved(np.savez_compressed, np.zeros(1 << 18, np.complex64)), "x.npz").code == "too_large"


def test_a_matlab_file_cannot_claim_the_memory():
    plain = saved(scipy.io.savemat, {"rx": np.ones((1, 2))})
    # The variable says that its values take 3 GB.
    element = zlib.compress(plain[128:-20] + struct.pack("<I", 3 << 30) + plain[-16:])
    assert refused(plain[:128] + struct.pack("<II", 15, len(element)) + element, "x.mat").code == "too_large"


@pytest.mark.parametrize(("name", "code"), [("TERM", "reader_stopped"), ("SEGV", "unreadable_file")])
def test_only_a_crash_of_the_reader_blames_the_file(name, code, tmp_path, monkeypatch):
    (tmp_path / "reader").write_text(f"#!/bin/sh\nulimit -c 0\nkill -{name} $$\n")
    (tmp_path / "reader").chmod(0o755)
    monkeypatch.setattr("sys.executable", str(tmp_path / "reader"))
    error = refused(b"0", "x.npy")
    assert (error.code, "damaged" in error.detail) == (code, name == "SEGV")


def test_links_to_other_files_are_not_followed(made, tmp_path):
    made.frame.tofile(tmp_path / "private")
    with h5py.File(tmp_path / "other.h5", "w") as file:
        file["rx"] = made.frame
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file["link"] = h5py.ExternalLink(tmp_path / "other.h5", "rx")
        file.create_dataset(
            "rx", made.frame.shape, "c8", external=[(tmp_path / "private", 0, made.frame.nbytes)]
        )
    assert refused((tmp_path / "x.h5").read_bytes(), "x.h5").code == "linked_file"

    (tmp_path / "x.sigmf-meta").write_text('{"global": {"core:datatype": "cf32_le"}}')
    (tmp_path / "x.sigmf-data").symlink_to(tmp_path / "private")
    with tarfile.open(tmp_path / "x.sigmf", "w") as archive:
        for name in ("x.sigmf-meta", "x.sigmf-data"):
            archive.add(tmp_path / name, name)
    assert "x.sigmf-data is missing" in refused((tmp_path / "x.sigmf").read_bytes(), "x.sigmf").detail
    assert refused(b"{}", "x.sigmf-meta").code == "linked_file"


@pytest.mark.parametrize(
    ("name", "text", "code"),
    [
        ("x.yaml", "users: [{user_id: a, pilot: pilots.npy}]", "linked_file"),
        ("x.toml", 'pilots = "pilots.npy"', "linked_file"),
        ("x.yaml", "a: &a [1, 2]\nb: &b [*a, *a, *a]\nc: &c [*b, *b, *b]\nd: [*c, *c, *c]", "too_large"),
        ("x.yaml", "a: &a [*a]", "unreadable_file"),
        ("x.json", "{", "unreadable_file"),
        ("x.m", "{}", "unknown_format"),
    ],
)
def test_a_cell_file_that_is_not_whole_and_plain_is_refused_by_its_name(name, text, code):
    with pytest.raises(InputError, match=name) as caught:
        read_cell_upload(text.encode(), name, max_bytes=200)
    assert caught.value.code == code
