"""The committed OpenAPI document, and the live server held to it.

For a long run: ADAF_FUZZ_EXAMPLES=800 pytest -s tests/api/test_openapi.py -k fuzz
"""

import json
import os
import re
from collections import Counter
from dataclasses import fields
from pathlib import Path
from typing import get_args

import pytest
import requests
import schemathesis
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from schemathesis.checks import not_a_server_error
from schemathesis.specs.openapi import checks

import adaf_client
from adaf import __version__
from adaf.analysis.prediction import UserPrediction
from adaf.api.examples import CELLS
from adaf.phy import results
from adaf.phy.intake import layout
from adaf.phy.methods import DEFAULT_METHOD
from adaf.phy.training.covariances import DEFAULT_FORGETTING
from adaf.simulation.scenario import PRESETS, Scenario
from adaf_client.models import receiver, simulation
from tests.api.helpers import ok

DOCUMENT = json.loads((Path(__file__).parents[2] / "openapi/openapi.json").read_text(encoding="utf-8"))
OPERATIONS = [(method.upper(), path) for path, methods in DOCUMENT["paths"].items() for method in methods]
CHECKS = [
    not_a_server_error,
    checks.status_code_conformance,
    checks.content_type_conformance,
    checks.response_headers_conformance,
    checks.response_schema_conformance,
]
JSON = "application/json"
IDS = {"cell_id": "lab", "user_id": "u0"}
# What makes a request reach the receiver. The fuzzer would hardly ever guess these.
ANCHORS = (
    "cell_id",
    "cell",
    "training_block",
    "training_blocks",
    "frame",
    "frames",
    "soundings",
    "file",
    "samples",
)


def examples_of(method, path):
    body = DOCUMENT["paths"][path][method.lower()].get("requestBody")
    return [example["value"] for example in body["content"][JSON]["examples"].values()] if body else []


@pytest.fixture(scope="module")
def schema():
    return schemathesis.openapi.from_dict(DOCUMENT)


@pytest.fixture(scope="module")
def check(server):
    with requests.Session() as session:
        session.trust_env = False
        yield lambda case: case.call_and_validate(
            base_url=server.url, session=session, checks=CHECKS, timeout=120
        )


def test_the_committed_document_is_the_servers(http):
    assert ok(http.get("/openapi.json")) == DOCUMENT, "run: python openapi/write.py"


def test_everything_is_described():
    assert all(DOCUMENT["paths"][path][method.lower()]["description"] for method, path in OPERATIONS)
    for name, model in DOCUMENT["components"]["schemas"].items():
        assert model["description"], name
        assert [field for field, entry in model["properties"].items() if not entry.get("description")] == []


def test_the_wire_models_keep_up_with_the_library():
    for model, source in [
        (adaf_client.UserEstimate, results.UserEstimate),
        (adaf_client.UserDetection, results.UserDetection),
        (adaf_client.UserPrediction, UserPrediction),
        (adaf_client.Scenario, Scenario),
    ]:
        assert set(model.model_fields) == {field.name for field in fields(source)}
    for names, source in [
        (simulation.Preset, PRESETS),
        (receiver.Axes, layout.AXES),
    ]:
        assert set(get_args(names)) == set(source)
    assert receiver.MethodRequest.model_fields["method"].default == DEFAULT_METHOD
    assert receiver.TrainRequest.model_fields["forgetting"].default == DEFAULT_FORGETTING
    assert adaf_client.__version__ == __version__


def test_the_docs_page_loads_only_the_servers_own_files(http):
    page = http.get("/docs")
    addresses = re.findall(r"""(?:src=|href=|url: )["']([^"']+)""", page.text)
    assert len(addresses) == 4
    assert "://" not in page.text
    assert all(http.get(page.url.join(address)).status_code == 200 for address in addresses)


@pytest.mark.parametrize(("method", "path"), [pair for pair in OPERATIONS if pair[0] in ("PUT", "POST")])
def test_every_example_works_as_it_is(http, schema, check, method, path):
    assert examples_of(method, path)
    for body in examples_of(method, path):
        ok(http.put("/cells/lab", json=CELLS["One user"]))
        ids = {name: value for name, value in IDS.items() if name in path}
        response = check(schema[path][method].Case(path_parameters=ids, body=body, media_type=JSON))
        assert response.status_code in (200, 201), response.text
        assert {user.get("status", "ok") for user in response.json().get("users", [])} <= {"ok"}


@pytest.mark.parametrize(("method", "path"), OPERATIONS)
def test_fuzzing_finds_no_fault(http, schema, check, method, path):
    operation, examples, statuses = schema[path][method], examples_of(method, path), Counter()
    only_json = {"media_type": JSON} if examples else {}
    modes = list(schemathesis.GenerationMode) if examples else [schemathesis.GenerationMode.POSITIVE]
    cases = st.one_of([operation.as_strategy(generation_mode=mode, **only_json) for mode in modes])
    ok(http.put("/cells/lab", json=CELLS["One user"]))

    @settings(
        max_examples=int(os.environ.get("ADAF_FUZZ_EXAMPLES", 10)),
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )
    @given(cases, st.data())
    def fuzz(case, data):
        statuses[check(case).status_code] += 1
        # Again, as a valid example with one of its fields changed.
        changes = [name for name in case.body if name not in ANCHORS] if isinstance(case.body, dict) else []
        if changes:
            name = data.draw(st.sampled_from(changes))
            body = data.draw(st.sampled_from(examples)) | {name: case.body[name]}
            ids = {name: value for name, value in IDS.items() if name in path}
            statuses[check(operation.Case(path_parameters=ids, body=body, media_type=JSON)).status_code] += 1

    fuzz()
    print(method, path, statuses.total(), "requests:", dict(statuses))
    assert statuses
