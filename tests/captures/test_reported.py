"""Recordings that once went wrong in the commands or the readers, from the reference data."""

import shlex

import numpy as np
import pytest

from adaf_client import decode_tensor
from tests.captures.slots import adaf, lines

DECODED = """dc_30db early_user_19 f0_left_out_sigmf gr_late_time_tag gr_relative_rate late_user_60
off_centre_sigmf quoted_numbers rate_23m04_sigmf sigmf_bz2 sigmf_from_wav wav_many_chunks rate_25m_sigmf"""


def command(reference_data, monkeypatch, name):
    monkeypatch.chdir(folder := reference_data / "trouble/reported" / name)
    return [*shlex.split((folder / "command.sh").read_text())[1:], "--json"]


@pytest.mark.parametrize("name", DECODED.split())
def test_every_block_and_cfo_is_right(reference_data, monkeypatch, name):
    (reply,) = lines(adaf(command(reference_data, monkeypatch, name)).stdout)
    truth = np.load("truth.npz")
    assert [user["cfo"] for user in reply["users"]] == pytest.approx(truth["cfo"], abs=2e-3)
    for user in reply["users"]:
        assert np.array_equal(
            decode_tensor(user["transport_block"]), truth[f"transport_block_{user['user_id']}"]
        )


@pytest.mark.parametrize(
    ("name", "status", "words"),
    [
        ("doppler_38k", 1, "max_cfo"),
        ("f0_7prb_silent", 0, "carrier_frequency_hz"),
        ("one_prefix_length", 1, "prefix"),
    ],
)
def test_the_cause_is_named(reference_data, monkeypatch, name, status, words):
    assert words in adaf(command(reference_data, monkeypatch, name), status).output
