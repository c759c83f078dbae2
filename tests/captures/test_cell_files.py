import json
from pathlib import Path

import numpy as np
import pytest
import yaml
from scipy import io

from adaf import InputError
from adaf.cli.endpoints import load_cell
from adaf.cli.scenario_files import load_scenario
from adaf.store.wire import cell_to_wire

TOML = """# Zelle für das Labor
num_antennas = 24
num_subcarriers = 64
num_taps = 10
cp_length = 16
pilots = "pilots.npy"
""" + "".join(f'[[users]]\nuser_id = "u{k}"\naoa_deg = {angle}\n' for k, angle in enumerate((50, 85, 125)))


def loaded(path):
    return cell_to_wire(load_cell(Path(path))[1]).model_dump(mode="json", exclude_none=True)


@pytest.fixture
def pilots(made, adaf):
    values = np.stack([user.pilot for user in made.cell.users])
    np.save("pilots", values)
    return values


@pytest.mark.parametrize("suffix", ["json", "yaml", "toml"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_every_way_of_saving_gives_the_same_cell(suffix, encoding, newline, made, pilots):
    text = {"json": json.dumps(made.document, indent=1), "yaml": yaml.dump(made.document), "toml": TOML}[
        suffix
    ]
    Path(f"saved.{suffix}").write_text(text, encoding, newline=newline)
    assert loaded(f"saved.{suffix}") == made.document


def test_pilots_come_from_files_beside_the_cell_or_from_lists(made, pilots):
    Path("lab").mkdir()
    io.savemat("lab/p.mat", {"columns": pilots.T, "first": pilots[0]})
    bare = [{key: value for key, value in user.items() if key != "pilot"} for user in made.document["users"]]
    pointers = [
        {"file": "p.mat", "array": "first"},
        {"file": "..\\pilots.npy", "array": "[1]"},
        [[float(value.real), float(value.imag)] for value in pilots[2]],
    ]
    for changes in (
        {"users": bare, "pilots": {"file": "p.mat", "array": "columns"}},
        {"users": [user | {"pilot": pointer} for user, pointer in zip(bare, pointers, strict=True)]},
    ):
        Path("lab/cell.json").write_text(json.dumps(made.document | changes))
        assert loaded("lab/cell.json") == made.document


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("num_taps", "num_tap", "did you mean 'num_taps'?"),
        ("aoa_deg = 85", "aoa_degs = 85", "did you mean 'aoa_deg'?"),
        ("pilots =", "pilot_file =", "did you mean 'pilots'?"),
        ('"pilots.npy"', '{fiel = "pilots.npy"}', "did you mean 'file'?"),
        ("pilots.npy", "absent.npy", "absent.npy: No such file"),
        ("aoa_deg = 50", "aoa_deg = -40", "broadside"),
        ("= 16", "= 16 16", "line 5"),
    ],
)
def test_a_mistake_is_named(old, new, words, pilots, refusal):
    Path("cell.toml").write_text(TOML.replace(old, new), "utf-8")
    assert words in refusal("pilots.npy", cell="cell.toml")


@pytest.mark.parametrize(
    ("name", "data", "words"),
    [
        ("c.json", b'{"num_taps": 1, "num_taps": 2}', "'num_taps' appears twice"),
        ("c.yaml", b"num_taps: 1\nnum_taps: 2", "'num_taps' appears twice"),
        ("c.yaml", b"a: 1\n# f\xfcr", "line 2; save it as UTF-8"),
        ("c.yaml", b"a: !!python/name:os.getcwd", "not valid YAML"),
        ("c.json", b"[" * 100_000, "nested too deeply"),
        ("c.json", b"", "is empty"),
        ("c.adaf", b"PK\3\4", "damaged"),
        ("c.txt", b"{}", "expected one of ['.json'"),
    ],
    ids=range(8),
)
def test_a_broken_file_gets_one_line(name, data, words, refusal):
    Path(name).write_bytes(data)
    assert words in refusal("x.npy", cell=name)


def test_no_break_spaces_are_spaces(made, pilots):
    Path("pasted.toml").write_text(TOML.replace(" = ", "\xa0= "), "utf-8")
    assert loaded("pasted.toml") == made.document


def test_yaml_numbers_mean_what_they_look_like(tmp_path):
    (tmp_path / "s.yaml").write_text("preset: fig7\nsubcarrier_spacing_hz: 30e3\nnum_antennas: 064\n")
    scenario = load_scenario(tmp_path / "s.yaml")
    assert (scenario.subcarrier_spacing_hz, scenario.num_antennas, len(scenario.aoa_deg)) == (30000, 64, 7)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("aoa_deg: 30", "aoa_deg is 30"),
        ("presett: fig4", "did you mean 'preset'?"),
        ("num_taps: 4", "missing"),
    ],
)
def test_a_mistake_in_a_scenario_is_named(text, words, refusal):
    Path("s.yaml").write_text(text)
    assert words in refusal("x.npy", "--scenario", "s.yaml", cell=None, command="simulate")


def small(**changes):
    """Load a cell with four active subcarriers, which a range states."""
    fields = {"num_antennas": 8, "num_subcarriers": 8, "cp_length": 2, "active_subcarriers": "1..4"}
    Path("c.json").write_text(json.dumps(fields | changes))
    return load_cell(Path("c.json"))[1]


def only_user(**fields):
    return small(users={"user_id": 1} | fields).users[0]


@pytest.mark.parametrize("spelling", ["16QAM", "16-QAM", "16 qam", "QAM16", "qam_16"])
def test_modulations_are_read_however_they_are_spelt(spelling, made, adaf):
    Path("c.json").write_text(json.dumps(made.document | {"modulation": spelling}))
    assert loaded("c.json") == made.document
    assert only_user(pilot=[1, 1, 1, 1], modulation=spelling).modulation == "16qam"


def test_what_matlabs_jsonencode_writes(made, adaf):
    user = made.document["users"][0]
    written = {"user_id": 7, "pilot": user["pilot"] | {"shape": 64}, "aoa_deg": [], "angular_spread_deg": []}
    changes = {"users": written, "active_subcarriers": [], "first_tap": [], "pilots": []}
    Path("c.json").write_text(json.dumps(made.document | changes))
    assert loaded("c.json") == made.document | {
        "users": [{"user_id": "7", "pilot": user["pilot"], "trained": False}]
    }
    generated = only_user(pilot={"kind": "QPSK", "seed": 1, "root": []}, pilot_grid=[], data_mask=[])
    assert (generated.pilot.shape, generated.data_mask) == ((4,), None)
    assert small(bit_mapping="3GPP").bit_mapping == "3gpp"
    sounder = only_user(pilot_grid=[{"blocks": 0, "subcarriers": [], "values": 1}], data_mask=[])
    assert (sounder.pilot_grid.tolist(), sounder.data_mask.any()) == ([[1, 1, 1, 1]], False)


TABLE = np.arange(1, 13).reshape(3, 4) * (1 - 2j) + 5j
PAIRS = np.stack([TABLE.real, TABLE.imag], -1)
TABLES = {
    "pairs.npy": lambda name: np.save(name, PAIRS.astype("i2")),
    "rows.npy": lambda name: np.save(name, PAIRS.reshape(3, 8).astype("f4")),
    "flat.npy": lambda name: np.save(name, PAIRS.ravel()),
    "columns.mat": lambda name: io.savemat(name, {"p": PAIRS.reshape(3, 8).T.astype("i2")}),
    "columns.csv": lambda name: np.savetxt(name, PAIRS.swapaxes(0, 1).reshape(4, 6), delimiter=";"),
    "complex.txt": lambda name: np.savetxt(name, TABLE.T),
    "raw.sc16": lambda name: PAIRS.astype("<i2").tofile(name),
}


@pytest.mark.parametrize("name", TABLES)
def test_a_table_of_pilots_in_any_arrangement(name, adaf):
    TABLES[name](name)
    users = small(users=[{"user_id": k} for k in range(3)], pilots=name).users
    assert np.array_equal([user.pilot for user in users], TABLE)


def test_a_pilot_is_i_and_q_where_it_has_twice_the_values(adaf):
    np.save("flat.npy", PAIRS[0].ravel().astype("f4"))
    np.savetxt("pairs.csv", PAIRS[0], delimiter=",")
    np.save("rows.npy", PAIRS[0].T)
    for pilot in ("flat.npy", "pairs.csv", "rows.npy", PAIRS[0].ravel().tolist()):
        assert np.array_equal(only_user(pilot=pilot).pilot, TABLE[0])
    assert only_user(pilot=[1, -1, 1, 1]).pilot.tolist() == [1, -1, 1, 1]
    Path("cut.sc16").write_bytes(PAIRS[0].astype("<i2").tobytes() + b"x")
    with pytest.raises(InputError, match="cut short"):
        only_user(pilot="cut.sc16")


def test_grids_and_masks_may_lie_in_files(adaf):
    mask = TABLE.real % 3 == 0
    grid, pairs = TABLE * ~mask, PAIRS * ~mask[..., None]
    np.save("mask.npy", mask)
    np.savetxt("mask.csv", mask, "%d", ",")
    io.savemat("both.mat", {"mask": mask.T, "grid": grid.T})
    np.save("pairs.npy", pairs.astype("i2"))
    np.savetxt("rows.csv", pairs.reshape(3, 8), delimiter=",")
    pairs.astype("<i2").tofile("raw.sc16")
    grids = ("pairs.npy", "rows.csv", {"file": "both.mat", "array": "grid"}, "raw.sc16")
    masks = ("mask.npy", "mask.csv", {"file": "both.mat", "array": "mask"}, {"file": "mask.npy"})
    for pointers in zip(grids, masks, strict=True):
        user = only_user(pilot_grid=pointers[0], data_mask=pointers[1])
        assert np.array_equal(user.pilot_grid, grid)
        assert np.array_equal(user.data_mask, mask)
    with pytest.raises(InputError, match="other than 0 and 1"):
        only_user(pilot_grid="pairs.npy", data_mask="rows.csv")
