"""The pages on captures and conventions say what the code does."""

import re
import shlex
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
from click.testing import CliRunner
from scipy import io

from adaf import Cell, Receiver, User, qpsk_pilot, simulate
from adaf.cli.endpoints import load_cell
from adaf.cli.main import main
from adaf.phy.frame.qam import modulate

DOCS = Path(__file__).parents[2] / "docs"


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", (DOCS / page).read_text("utf-8"), re.M | re.S)


def run(script):
    for line in script.splitlines():
        result = CliRunner().invoke(main, shlex.split(line, comments=True)[1:], catch_exceptions=False)
        assert result.exit_code == 0, result.output


def test_the_first_commands(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run(blocks("captures.md", "sh")[0])
    assert np.array_equal(np.load("bits.npz")["bits"][0], np.load("lab.truth.npz")["bits"])


def test_the_cell_file_and_training_from_a_renew_trace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("cell.yaml").write_text(blocks("captures.md", "yaml")[0])
    np.save("b", qpsk_pilot(64, 1))
    io.savemat("pilots.mat", {"x": [qpsk_pilot(64, seed) for seed in (2, 3, 4)]})
    cell = load_cell(Path("cell.yaml"))[1]
    assert np.array_equal(cell.users[2].pilot, qpsk_pilot(64, 4))

    slots = []
    for user, angle in zip(cell.users, (60, 100, 130), strict=True):
        alone = replace(cell, users=[replace(user, aoa_deg=angle)])
        slots.append(np.pad(simulate(alone, num_blocks=1).stream, [(angle, 160 - angle), (0, 0)]).T)
    with h5py.File("trace.hdf5", "w") as file:
        file["Data/Pilot_Samples"] = (1000 * np.array([[slots]] * 2, order="C").view(np.float32)).astype(
            ">i2"
        )
    run(blocks("captures.md", "sh")[1])
    assert [user.aoa_deg for user in load_cell(Path("cell.adaf"))[1].users] == pytest.approx(
        [60, 100, 130], abs=2
    )


def test_the_nr_commands_and_the_schedule(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run(blocks("captures.md", "sh")[2])
    Path("two.jsonl").write_text(blocks("captures.md", "json")[0])
    run("adaf simulate two.npy --slot rx.slot.json --schedule two.jsonl --snr-db 20")
    run("adaf pusch two.npy --slot rx.slot.json --schedule two.jsonl --out two.npz")
    saved = np.load("two.npz")
    assert (saved["slot"].tolist(), saved["crc_ok"].all()) == ([0, 8], True)


def test_the_drawn_constellation():
    labels = re.findall(r"\b[01]{4}\b", (DOCS / "conventions.md").read_text("utf-8"))
    points = modulate(np.array([[*map(int, label)] for label in labels]), "16qam").reshape(4, 4) * 10**0.5
    assert points == pytest.approx(np.add.outer([3j, 1j, -1j, -3j], [-3, -1, 1, 3]), abs=1e-5)


def test_the_signs_of_cfo_and_angle():
    pilot, n, m = qpsk_pilot(64, 0), np.arange(64), np.arange(32)
    block = np.outer(np.exp(2j * np.pi * 0.33 * n / 64) * np.fft.ifft(pilot), np.exp(-1j * np.pi * m * 0.5))
    user = User("u", pilot, aoa_deg=60)
    cell = Cell(num_antennas=32, num_subcarriers=64, num_taps=4, cp_length=16, users=[user])
    estimate = Receiver(cell).estimate(block)
    assert (estimate.users[0].cfo, estimate.warnings) == (pytest.approx(0.33, abs=1e-5), ())
