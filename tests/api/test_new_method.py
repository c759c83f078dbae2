"""A method that is one folder and one line is offered everywhere."""

import csv
import json
import subprocess
import sys

import pytest

from adaf.api import costs
from adaf.phy import methods
from adaf_client import Client, InvalidRequestError
from adaf_client.models.receiver import MethodRequest
from tests.api.helpers import SMALL, ok

TOY = """
from adaf.phy.methods.protocol import Fit, UserFit

class Toy:
    def __init__(self, model):
        pass

    def fit(self, frame, search):
        return Fit([UserFit("ok", 0.125, 0.01, 10.0) for _ in search.users])
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    (tmp_path / "toy").mkdir()
    (tmp_path / "toy" / "__init__.py").write_text(TOY)
    monkeypatch.setattr(methods, "__path__", [*methods.__path__, str(tmp_path)])
    monkeypatch.setitem(methods.METHODS, "toy", methods.Listing("toy:Toy"))
    return tmp_path


def test_the_service_offers_it_and_refuses_other_names(folder, app_with):
    http = app_with()
    with Client(str(http.base_url)) as sdk:
        made = sdk.simulate(scenario=SMALL)
        sdk.put_cell("lab", made.cell)
        assert [user.cfo for user in sdk.estimate("lab", made.frame[0], method="toy").users] == [0.125] * 3
        for call in (sdk.detect, sdk.inspect):
            with pytest.raises(InvalidRequestError, match=r"method is 'tyo'; expected 'adaf', .* or 'toy'"):
                call("no such cell", made.frame, method="tyo")
    schemas = ok(http.get("/openapi.json"))["components"]["schemas"]
    for name in ("EstimateRequest", "DetectBatchRequest", "InspectRequest"):
        assert schemas[name]["properties"]["method"]["enum"] == [*methods.METHODS]
    assert http.get("/").text.count("<option>toy</option>") == 2


def test_it_is_charged_as_much_as_any_other(folder):
    for size in (costs.Size(128, 64, 10, 9), costs.Size(8, 2048, 64, 16)):
        *others, own = (
            costs.reception(size, MethodRequest(cell_id="-", method=name), [14], detecting=True)
            for name in methods.METHODS
        )
        assert (own.work, own.memory) == (max(c.work for c in others), max(c.memory for c in others))


def test_the_commands_offer_it(folder):
    (folder / "small.json").write_text(json.dumps(SMALL))
    program = """
import sys
from adaf.phy import methods
methods.__path__.append(".")
methods.METHODS["toy"] = methods.Listing("toy:Toy")
from adaf.cli.main import main
main(["estimate", "--help"], standalone_mode=False)
assert "numpy" not in sys.modules
for line in sys.argv[1:]:
    main(line.split(), standalone_mode=False)
"""
    lines = [
        "simulate f.npy --scenario small.json",
        "reproduce --scenario small.json --method toy --trials 2 --blocks 1 --snr-db 10 --workers 1",
        "estimate f.npy --cell f.cell.json --method toy --json",
    ]
    done = subprocess.run([sys.executable, "-c", program, *lines], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "rmce-iic, toy" in done.stdout
    assert [user["cfo"] for user in json.loads(done.stdout.splitlines()[-1])["users"]] == [0.125] * 3
    (table,) = folder.glob("figures/*.csv")
    assert any("toy" in row for row in csv.reader(table.read_text().splitlines()))
    assert table.with_suffix(".png").exists()
