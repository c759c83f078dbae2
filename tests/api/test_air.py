"""Over-the-air recordings, untouched: by one command, and over HTTP."""

import json

import numpy as np
import pytest
from click.testing import CliRunner
from scipy import io

from adaf.cli.main import main
from adaf_client import decode_tensor

MOST_SER = {
    "mimo_60_145_try_3.mat": 0.02,
    "mimo_60_145_try_5.mat": 0.025,
    "rx_mimo_data_08_02.mat": 1e-3,
    "simo_24_32_145.mat": 1e-3,
    "four_users.npy": 0.06,
}
AGORA = "trace-uplink-downlink-2023-7-24-10-40-17_1_32x4.hdf5"
# Zero forcing on the soundings shows these users, and no others, in each frame's uplink slots.
AGORA_SENDERS = [[0, 1], [1, 2], [2, 3], [0, 3], [0, 1]]


def adaf(*words):
    result = CliRunner().invoke(main, [*map(str, words), "--json"], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return [json.loads(line) for line in result.stdout.splitlines()]


@pytest.mark.parametrize("name", MOST_SER)
def test_a_recording_decodes_by_one_command_and_alike_over_http(name, reference_data, sdk):
    path = reference_data / "air" / name
    cell, sent = path.with_suffix(".cell.json"), path.with_suffix(".truth.npz")
    truth = np.load(sent)
    (reply,) = adaf("detect", path, "--cell", cell, "--start", "auto", "--sent", sent)
    symbols = np.array([decode_tensor(user["symbols"]) for user in reply["users"]])
    assert reply["ser"] == pytest.approx(np.mean(np.abs(symbols - truth["symbols"]) > 1e-3))
    assert reply["ser"] <= MOST_SER[name]
    assert [user["cfo"] for user in reply["users"]] == pytest.approx(truth["cfo"], abs=5e-4)

    samples = np.load(path) if path.suffix == ".npy" else io.loadmat(path)[io.whosmat(path)[0][0]]
    sdk.put_cell(path.stem, json.loads(cell.read_text()))
    users = sdk.detect(path.stem, samples, start="auto").users
    assert np.mean(np.abs([user.symbols for user in users] - truth["symbols"]) > 1e-3) <= MOST_SER[name]
    assert [user.cfo for user in users] == pytest.approx(truth["cfo"], abs=5e-4)
    assert [user.delay for user in users] == pytest.approx(
        [user["delay"] for user in reply["users"]], abs=0.01
    )


@pytest.mark.parametrize("remote", [False, True])
def test_the_agora_trace_trains_and_decodes_with_no_cell_file(remote, reference_data, server, tmp_path):
    trace, trained = reference_data / "air" / AGORA, tmp_path / "agora.adaf"
    url = ("--url", server.url)
    (training,) = adaf("train", trace, *(url if remote else ("--out", trained)))
    assert None not in [user["aoa_deg"] for user in training["users"]]
    replies = adaf("detect", trace, "--sent", trace, *(url if remote else ("--cell", trained)))
    for reply, senders in zip(replies, AGORA_SENDERS, strict=True):
        assert [(user["status"], user["symbol_errors"]) for user in reply["users"]] == [
            ("ok", 0) if k in senders else ("not_detected", 304) for k in range(4)
        ]
        assert reply.get("cell_version") == (6 if remote else None)
