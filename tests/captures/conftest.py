import json
from types import SimpleNamespace

import numpy as np
import pytest
from click.testing import CliRunner

from adaf import Receiver, Scenario, simulate
from adaf.cli.main import main
from adaf.store.wire import cell_to_wire
from adaf_client import decode_tensor


@pytest.fixture(scope="session")
def made():
    """One frame of 4 blocks, 64 subcarriers and 24 antennas, with the receiver's result on it as it is."""
    simulation = simulate(Scenario(aoa_deg=(50, 85, 125), num_antennas=24), snr_db=20, num_blocks=4, seed=3)
    clean = Receiver(simulation.cell).detect(simulation.frame)
    assert np.array_equal([user.bits for user in clean.users], simulation.truth.bits)
    return SimpleNamespace(
        **vars(simulation),
        document=cell_to_wire(simulation.cell).model_dump(mode="json", exclude_none=True),
        cfo=[user.cfo for user in clean.users],
    )


@pytest.fixture
def adaf(made, tmp_path, monkeypatch):
    """Runs the command in an empty folder that holds cell.json."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "cell.json").write_text(json.dumps(made.document))
    return lambda *words: CliRunner().invoke(main, [*map(str, words)], catch_exceptions=False)


@pytest.fixture
def check_clean(adaf, made):
    """Checks that `adaf detect` gives the clean CFOs and bits, in each of so many frames."""

    def check(*words, frames=1, cell="cell.json", warnings=()):
        result = adaf("detect", *words, "--cell", cell, "--json")
        assert result.exit_code == 0, result.output
        replies = [json.loads(line) for line in result.stdout.splitlines()]
        assert len(replies) == frames
        for reply in replies:
            assert [warning["code"] for warning in reply["warnings"]] == [*warnings]
            assert [user["cfo"] for user in reply["users"]] == pytest.approx(made.cfo, abs=1e-4)
            assert np.array_equal([decode_tensor(user["bits"]) for user in reply["users"]], made.truth.bits)
        return replies

    return check


@pytest.fixture
def refusal(adaf):
    """Returns the one line with which a command fails."""

    def run(*words, cell="cell.json", command="detect"):
        result = adaf(command, *words, *(["--cell", cell] if cell else []))
        assert result.exit_code == 1, result.output
        (line,) = result.output.splitlines()
        return line

    return run
