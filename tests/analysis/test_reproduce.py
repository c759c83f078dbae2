import csv
import socket
import sys

import numpy as np
import pytest
from click.testing import CliRunner

from adaf import Scenario
from adaf.analysis.figures import catalogue
from adaf.analysis.figures.trials import run_frame
from adaf.cli import reproduce as command
from adaf.cli.main import main
from adaf.phy.methods import METHODS

SMALL = "aoa_deg: [60, 110]\nnum_antennas: 16\nnum_subcarriers: 32\nnum_taps: 3\n"
CHEAP = ("--trials", "3", "--snr-db", "10", "--workers", "1")


def reproduce(*arguments):
    return CliRunner().invoke(main, ["reproduce", *map(str, arguments)])


def rows(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def scenario_file(folder, text=SMALL, name="lab.yaml"):
    (folder / name).write_text(text)
    return folder / name


def test_the_command_names_every_sweep_and_method():
    assert {*command.FIGURES} == {"table2", *(sweep.name for sweep in catalogue.SWEEPS)}
    assert {*command.METHODS} == {*catalogue.ALL_METHODS} == {*METHODS}
    assert all("joint" in sweep.methods for sweep in catalogue.SWEEPS)


def test_every_figure_is_written_with_intervals_and_the_bound(tmp_path):
    result = reproduce("--out", tmp_path, "--method", "adaf", "--trials", 2, "--snr-db", 10, "--workers", 1)
    assert result.exit_code == 0, result.output
    assert "100%" in result.stderr
    names = ["fig3", "fig4a", "fig4b", "fig5a", "fig5b", "fig7a", "fig7b", "users"]
    for name in [*names, "table2"]:
        assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")
    for name in names:
        table = rows(tmp_path / f"{name}.csv")
        assert all(float(row["ci_low"]) <= float(row["value"]) <= float(row["ci_high"]) > 0 for row in table)
        assert name.endswith("b") or "single-user-bound" in {row["series"] for row in table}
    assert rows(tmp_path / "table2.csv")[0]["estimation"] == "6904404"


def test_the_numbers_depend_on_the_seed_and_not_on_the_workers(tmp_path):
    def table(*options):
        result = reproduce(
            "--scenario", scenario_file(tmp_path), "--out", tmp_path, "--no-plots", *CHEAP, *options
        )
        assert result.exit_code == 0, result.output
        return [(row["series"], row["value"], row["ci_low"]) for row in rows(tmp_path / "scenario-lab.csv")]

    alone = table()
    assert {series for series, _, _ in alone} == {*METHODS, "single-user-bound"}
    assert table("--workers", 2) == alone
    assert table("--workers", 2, "--dask", "local") == alone
    assert table("--seed", 1) != alone


def test_users_who_are_not_ok_stay_in_the_statistics():
    scenario = Scenario.preset("fig4", num_antennas=64, power_db=[0] * 8 + [-60], cfo=[0.1] * 8 + [0.3])
    sweep = catalogue.scenario_sweep("weak", scenario, 2)
    samples = run_frame(sweep, scenario, 0)
    missed, forced = samples["mse", "adaf", 20], samples["ser", "ug", 20]
    assert (missed.users, missed.failures) == (9, {"not_detected": 1})
    assert missed.value == pytest.approx(0.3**2 / 9, rel=0.01)
    assert samples["ser", "adaf", 20].value == pytest.approx(1 / 9, abs=0.005)
    assert forced.failures == {"underdetermined": 9}
    assert 0.12 < forced.value < 0.9
    assert np.isfinite(samples["mse", "rmce-iic", 20].value)


@pytest.mark.parametrize(("stem", "shown"), [("=1+1", "'=1+1"), ("a;@b", "a @b"), ("$\\bad{$", "$\\bad{$")])
def test_a_file_name_stays_text(tmp_path, stem, shown):
    path = scenario_file(tmp_path, name=f"{stem}.yaml")
    result = reproduce("--scenario", path, "--out", tmp_path, "--method", "adaf", *CHEAP)
    assert result.exit_code == 0, result.output
    assert {row["case"] for row in rows(tmp_path / f"scenario-{stem}.csv")} == {shown}


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (SMALL + "num_tap: 3", (), "num_taps"),
        ("aoa_deg: 60", (), "aoa_deg"),
        ("aoa_deg: [60]\nnum_taps: 60", (), "num_taps is 60"),
        (SMALL + "silent_users: [0, 1]", (), "silent_users lists every user"),
        (SMALL, ("--snr-db", "nan"), "--snr-db is nan"),
        (SMALL, ("--out", "lab.yaml/figures"), "cannot write lab.yaml"),
    ],
)
def test_bad_input_gets_one_line(tmp_path, monkeypatch, text, options, message):
    monkeypatch.chdir(tmp_path)
    result = reproduce("--scenario", scenario_file(tmp_path, text), *CHEAP, *options)
    assert result.exit_code == 1
    assert message in result.stderr.splitlines()[-1]
    assert not list(tmp_path.rglob("*.csv"))


def test_a_scheduler_that_does_not_answer(tmp_path, monkeypatch):
    monkeypatch.setattr("adaf.analysis.figures.runner._CONNECT_SECONDS", 0.2)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        result = reproduce("fig3", "--out", tmp_path, "--dask", f"tcp://127.0.0.1:{closed.getsockname()[1]}")
    assert result.exit_code == 1
    assert "no Dask scheduler answers" in result.stderr


@pytest.mark.parametrize(("module", "extra"), [("matplotlib", "plot"), ("distributed", "dask")])
def test_a_missing_extra_is_named(tmp_path, monkeypatch, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    result = reproduce("fig3", "--out", tmp_path, "--dask", "local")
    assert result.exit_code == 1
    assert f".[{extra}]" in result.stderr
