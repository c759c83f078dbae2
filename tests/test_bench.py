import numpy as np
import pytest
from click.testing import CliRunner

from adaf import simulate, simulate_pusch
from adaf.cli.main import main
from adaf.cli.speed.baseline import Baseline
from adaf.cli.speed.conventional import Conventional
from adaf.cli.speed.detection import QUICK
from adaf.cli.speed.plain_receiver import PlainReceiver
from adaf.cli.speed.slots import SIZES
from adaf.phy.frame.model import CellModel
from tests import oracle


def test_the_baseline_does_the_papers_work():
    made = simulate("fig4", num_blocks=1)
    results = Baseline(CellModel(made.cell)).estimate(made.frame[0])
    for user, (cfo, weights) in zip(made.cell.users[:3], results, strict=False):
        assert abs(cfo - oracle.brute_force_cfo(made.cell, user, made.frame[0])) < 1e-3
        left = (
            oracle.complement(made.cell, user)
            @ oracle.rotation(made.cell, cfo).conj()
            @ made.frame[0]
            @ weights
        )
        np.testing.assert_allclose(left.conj().T @ left, np.eye(weights.shape[1]), atol=1e-4)


def test_the_conventional_equaliser_decodes_a_frame_with_no_cfo():
    made = simulate(QUICK["8 antennas"].scenario, snr_db=40, num_blocks=3, max_cfo=0)
    indices = Conventional(made).detect(made.frame)
    symbols = ((2 * indices - 3) / np.sqrt(10)).astype(np.float32).view(np.complex64)
    np.testing.assert_allclose(symbols.transpose(1, 2, 0), made.truth.symbols, atol=1e-6)


def test_the_plain_receiver_decodes_four_users_with_small_cfos():
    size = SIZES["10 MHz, 32 x 4"]
    made = simulate_pusch(size.carrier, size.grants, snr_db=15, delay_spread=0.5, cfo=[0.01, -0.01, 0, 0.005])
    blocks = PlainReceiver(size.carrier, size.grants).decode(np.ascontiguousarray(made.samples, np.complex64))
    assert np.array_equal(blocks, [user.transport_block for user in made.truth.users])


def test_bench_reports_every_task():
    result = CliRunner().invoke(main, ["bench", "--rounds", "2"], catch_exceptions=False)
    rows = {line[:26].strip(): line[26:].split() for line in result.output.splitlines()}
    assert rows["baseline"][2] == "1.0"
    for method in ("adaf", "joint"):
        for task in ("estimate", "detect", "/estimate compute", "JSON round trip", "SDK round trip"):
            assert float(rows[f"{method} {task}"][0]) > 0
    for case in QUICK:
        for name, reference in ((case, "equaliser"), (f"{case}, untrained", "trained")):
            own, against, other, ratio, *_, symbol_error_rate = rows[name]
            assert against == reference
            assert float(ratio) == pytest.approx(float(own) / float(other), rel=0.05, abs=0.06)
            assert float(symbol_error_rate) < 0.2
    for name in (*SIZES, "large CFOs, unknown", "new grants", "20 grants of 13 PRBs", "with UCI"):
        own, *_, other, ratio, decoded = rows[name]
        assert float(ratio) == pytest.approx(float(own) / float(other), rel=0.05)
        assert decoded == "100%"
