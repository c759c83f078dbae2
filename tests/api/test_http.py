"""HTTP and JSON as ordinary clients use them."""

import json
import socket

import pytest
from hypothesis import given
from hypothesis import strategies as st

from adaf.api.intake import Body, Intake
from adaf.api.settings import Settings
from adaf_client.bodies import BINARY, JSON
from adaf_client.errors import InvalidRequestError
from adaf_client.models.base import Reply
from tests.api.helpers import ok, refused


def test_head_answers_as_get_does(http, cell_id):
    paths = [path for path, methods in ok(http.get("/openapi.json"))["paths"].items() if "get" in methods]
    pages = ["/", "/docs", "/openapi.json", "/static/console/main.js", "/static/swagger/favicon.png"]
    for path in (*paths, *pages, "/cells/absent", "/detect"):
        head, get = (
            http.request(verb, path.format(cell_id=cell_id, user_id="u0")) for verb in ("HEAD", "GET")
        )
        assert head.status_code == get.status_code == {"/cells/absent": 404, "/detect": 405}.get(path, 200)
        for name in ("content-type", "etag", *["content-length"] * (path != "/metrics")):
            assert head.headers.get(name) == get.headers.get(name), path
    assert http.post(f"/cells/{cell_id}").headers["allow"] == "DELETE, GET, HEAD, PUT"
    assert 'method="HEAD",route="/cells/{cell_id}",status="200"' in http.get("/metrics").text


def test_a_reply_to_head_has_no_body(http):
    with socket.create_connection((http.base_url.host, http.base_url.port), timeout=60) as connection:
        connection.sendall(b"HEAD /cells HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n")
        reply = connection.makefile("rb").read()
    assert reply.startswith(b"HTTP/1.1 200")
    assert reply.endswith(b"\r\n\r\n")


@pytest.mark.parametrize("kind", [JSON, BINARY])
@pytest.mark.parametrize(
    ("once", "twice", "key"),
    [
        ('"cp_length"', '"cp_length": 0, "cp_length"', "cp_length"),
        ('"user_id"', '"user_\\u0069d": "other", "user_id"', "user_id"),
        ('"dtype"', '"dtype": "ci16", "dtype"', "dtype"),
    ],
)
def test_a_repeated_key_is_refused_by_name(http, made, cell_id, kind, once, twice, key):
    text = json.dumps(made["cell"]).replace(once, twice, 1).encode()
    body = text if kind == JSON else len(text).to_bytes(8, "little") + text
    response = http.put(f"/cells/{cell_id}", content=body, headers={"Content-Type": kind})
    refused(response, 400, "invalid_json", f'duplicate key "{key}"')
    assert ok(http.get(f"/cells/{cell_id}"))["version"] == 1


def objects(values):
    pairs = st.lists(
        st.tuples(st.sampled_from(['"a"', '"\\u0061"', '"A"', '"a:"', '""']), values), max_size=3
    )
    return pairs.map(lambda pairs: "{" + ",".join(f"{key}:{value}" for key, value in pairs) + "}")


@given(objects(st.recursive(st.sampled_from(["1", '"a"', '[{"a":1},{"a":2}]']), objects, max_leaves=5)))
def test_repeats_are_those_that_the_standard_parser_sees(text):
    repeats = []
    json.loads(text, object_pairs_hook=lambda pairs: repeats.append(len(dict(pairs)) < len(pairs)))
    try:
        Intake(Settings()).decode(Body(False, [text.encode()]), Reply)
    except InvalidRequestError:
        assert any(repeats)
    else:
        assert not any(repeats)
