"""`--plot` draws the frame that went wrong, and a recording against time."""

import json
from dataclasses import asdict

import numpy as np
import pytest
from click.testing import CliRunner

from adaf import Scenario, simulate, simulate_pusch
from adaf.captures import plots
from adaf.cli.main import main
from adaf.nr import Carrier, Grant
from adaf.store.wire import cell_to_wire

pytest.importorskip("matplotlib")


@pytest.fixture
def drawn(tmp_path, monkeypatch):
    """Run a command with --plot, and return its figure's axes in order, and its titles."""
    monkeypatch.chdir(tmp_path)
    figures, save = [], plots._save
    monkeypatch.setattr(plots, "_save", lambda figure, path: (figures.append(figure), save(figure, path)))

    def run(words):
        done = CliRunner().invoke(main, [*words.split(), "--jobs", "1", "--plot", "p.png"])
        assert done.exit_code == 0, done.output
        assert (tmp_path / "p.png").stat().st_size
        return figures[-1].axes, [panel.get_suptitle() for panel in figures[-1].subfigs]

    return run


def first_marked(lanes):
    return min(path.vertices[:, 0].min() for marks in lanes.collections for path in marks.get_paths()) + 0.5


@pytest.mark.parametrize("remote", [False, True])
def test_a_recording_is_drawn_against_time_with_the_frame_that_lost_samples(drawn, tmp_path, remote, request):
    cfos, pair = (0.1, 0.12, 0.14), Scenario(aoa_deg=(60, 120), num_antennas=16)
    made = [simulate(pair, snr_db=25, num_blocks=12, cfo=(cfo, 0)) for cfo in cfos]
    lost = np.pad(np.delete(made[2].stream, range(600, 603), axis=0), ((0, 3), (0, 0)))
    np.save("rx.npy", np.concatenate([made[0].stream, made[1].stream, lost]))
    (tmp_path / "cell.json").write_text(cell_to_wire(made[0].cell).model_dump_json(exclude_none=True))
    url = f" --url {request.getfixturevalue('server').url}" if remote else ""

    (cfo, _, lanes, *_), titles = drawn("detect rx.npy --cell cell.json --start 0 --num-blocks 12" + url)
    # A frame is 960 samples at 960 kHz.
    np.testing.assert_allclose(cfo.lines[0].get_xydata(), [*enumerate(cfos)], atol=2e-3)
    assert "ms" in cfo.get_xlabel()
    assert titles[1].startswith("Frame 2:")
    assert first_marked(lanes) == 7


def test_slots_are_drawn_against_time_with_the_one_whose_crc_failed(drawn, tmp_path):
    carrier = Carrier(subcarrier_spacing_hz=15e3, fft_size=128, num_prb=6)
    grants = [Grant(user_id=f"u{k}", rnti=7, num_prb=6, mcs_index=5, dmrs_ports=[k]) for k in range(2)]
    made = simulate_pusch(carrier, grants, num_slots=3, num_antennas=8, cfo=(0.2, -0.1))
    other = simulate_pusch(carrier, grants, num_slots=3, num_antennas=8, cfo=(0.2, -0.1), silent_users=[1])
    second = slice(carrier.num_samples, 2 * carrier.num_samples)
    made.samples[:, second] = other.samples[:, second]
    np.save("rx.npy", made.samples)
    slot = {"carrier": asdict(carrier), "users": [*map(asdict, grants)]}
    (tmp_path / "slot.json").write_text(json.dumps(slot))

    (cfo, _, lanes, *_), titles = drawn("pusch rx.npy --slot slot.json")
    np.testing.assert_allclose(cfo.lines[0].get_xydata(), [[0, 0.2], [1, 0.2], [2, 0.2]], atol=5e-3)
    assert titles[1].startswith("Slot 1:")
    assert [text.get_text() for text in lanes.texts] == ["CRC passed", "CRC failed", "not_detected"]
