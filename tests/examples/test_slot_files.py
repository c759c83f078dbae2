"""A slot is inspected alike from the SDK, from an uploaded file and by `adaf pusch --url --plot`."""

import json
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

from adaf import simulate_pusch
from adaf.captures.upload import read_cell_upload
from adaf.cli import pusch_outputs
from adaf.cli.main import main
from adaf.nr import Carrier, Grant
from adaf_client import Client
from tests.live import live_server

CARRIER = {"subcarrier_spacing_hz": 30e3, "fft_size": 128, "num_prb": 4}
GRANT = {"user_id": "ue", "rnti": 17, "num_prb": 4, "mcs_index": 5, "dmrs_ports": [1]}
AS_MATLAB_WRITES = json.dumps({"carrier": CARRIER, "users": GRANT | {"dmrs_ports": 1}})


def test_an_uploaded_slot_may_have_a_bare_port():
    assert read_cell_upload(AS_MATLAB_WRITES.encode(), "slot.json", max_bytes=2**22)["users"] == [GRANT]


def test_a_service_inspects_a_slot(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    made = simulate_pusch(Carrier(**CARRIER), [Grant(**GRANT)], num_antennas=4, snr_db=20, cfo=(0.2,))
    made.samples.T.astype(np.complex64).tofile("rx.fc32")
    Path("slot.json").write_text(AS_MATLAB_WRITES)
    slot = {"carrier": CARRIER, "users": [GRANT], "max_cfo": 0.3}
    with live_server() as server, Client(server.url, timeout=300) as client:
        for seen in (client.inspect(slot, made.samples), client.inspect(slot, "rx.fc32", num_antennas=4)):
            assert (seen.max_cfo, seen.users[0].crc_ok) == (0.3, True)
            assert seen.users[0].cfo == pytest.approx(0.2, abs=0.01)

        monkeypatch.delattr(pusch_outputs, "inspect_slot")
        words = f"pusch rx.fc32 --antennas 4 --slot slot.json --url {server.url} --plot slot.png"
        done = CliRunner().invoke(main, words, catch_exceptions=False)
    assert done.exit_code == 0, done.output
    assert Path("slot.png").stat().st_size
