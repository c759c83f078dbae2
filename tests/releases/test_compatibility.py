"""What was written against a release keeps working: today's product offers all that the release did."""

import json
from pathlib import Path

import httpx
import pytest
import schemathesis

from tests.live import live_server
from tests.releases.surface import REQUIRED, command_surface, python_surface

HERE = Path(__file__).parent
TODAY = json.loads((HERE.parents[1] / "openapi/openapi.json").read_bytes())
JSON = "application/json"
# These now default to "the grid's length, or else what they were". A released cell has no grid.
SAME_MEANING = {("num_blocks", "2", "None"), ("--num-blocks", "14", "None"), ("num_blocks", 2, None)}
UPPER, LOWER = (
    ("maximum", "exclusiveMaximum", "maxLength", "maxItems"),
    ("minimum", "exclusiveMinimum", "minLength", "minItems"),
)


@pytest.fixture(params=["d37524b", "3f02001"])
def release(request):
    return {path.stem: json.loads(path.read_bytes()) for path in (HERE / request.param).glob("*.json")}


def surface_losses(old, new):
    for name, was in old.items():
        if (now := new.get(name)) is None:
            yield f"{name} is gone"
            continue
        if now["positional"][: len(was["positional"])] != was["positional"]:
            yield f"{name} takes its arguments in another order"
        for key, default in was["defaults"].items():
            today = now["defaults"].get(key)
            if today is None or (
                default not in (REQUIRED, today) and (key, default, today) not in SAME_MEANING
            ):
                yield f"{name}: {key} was {default}, and is {today or 'gone'}"
        added = now["defaults"].keys() - was["defaults"].keys()
        yield from (f"{name} now needs {key}" for key in added if now["defaults"][key] == REQUIRED)
        for part in ("has", "bases"):
            yield from (f"{name} lost {item}" for item in was.get(part, ()) if item not in now[part])


def schema_losses(old, new, documents, where, request):
    """Yield what `new` no longer allows of `old`. Only a reply may gain required fields."""
    olds, news = (
        alternatives(schema, document) for schema, document in zip((old, new), documents, strict=True)
    )
    for was in olds:
        kin = [now for now in news if now.get("type") == was.get("type")]
        found = [[*_narrowings(was, now, documents, where, request)] for now in kin]
        yield from min(found, key=len, default=[f"{where} can no longer be {was.get('type')}"])


def _narrowings(was, now, documents, where, request):
    if "enum" in now or "const" in now:
        values = [set(each.get("enum", [each.get("const")])) for each in (was, now)]
        yield from (f"{where} can no longer be {value}" for value in values[0] - values[1])
    for key in now.keys() & {*UPPER, *LOWER, "pattern"}:
        if was.get(key) != now[key] and (
            key not in was or key == "pattern" or (now[key] < was[key]) == (key in UPPER)
        ):
            yield f"{where} has a tighter {key}"
    if request:
        yield from (
            f"{where} now needs {key}"
            for key in now.get("required", ())
            if key not in was.get("required", ())
        )
    if "items" in was:
        yield from schema_losses(was["items"], now["items"], documents, f"{where}[]", request)
    for key, field in was.get("properties", {}).items():
        if (today := now.get("properties", {}).get(key)) is None:
            yield f"{where} lost {key}"
            continue
        defaults = field.get("default"), today.get("default")
        if "default" in field and defaults[0] != defaults[1] and (key, *defaults) not in SAME_MEANING:
            yield f"{where}.{key} has another default"
        yield from schema_losses(field, today, documents, f"{where}.{key}", request)


def alternatives(schema, document):
    if "$ref" in schema:
        return [document["components"]["schemas"][schema["$ref"].rpartition("/")[2]]]
    if "anyOf" in schema:
        return [each for option in schema["anyOf"] for each in alternatives(option, document)]
    return [schema]


def parts(document):
    """Map each operation's parameters, bodies and replies to their schemas."""
    found = {}
    for path, methods in document["paths"].items():
        for method, operation in methods.items():
            name, given = f"{method} {path}", operation.get("parameters", ())
            found[f"{name} request parameters"] = {
                "properties": {each["name"]: each["schema"] for each in given},
                "required": [each["name"] for each in given if each["required"]],
            }
            for part, body in {"request": operation.get("requestBody", {}), **operation["responses"]}.items():
                found[f"{name} {part} headers"] = {
                    "properties": {header: {} for header in body.get("headers", ())}
                }
                for media, content in body.get("content", {}).items():
                    found[f"{name} {part} {media}"] = content.get("schema", {})
    return found


def api_losses(old, new):
    today = parts(new)
    for where, schema in parts(old).items():
        if where not in today:
            yield f"{where} is gone"
        else:
            yield from schema_losses(schema, today[where], (old, new), where, " request " in where)


def test_every_name_argument_and_flag_is_kept(release):
    assert [*surface_losses(release["surface"], python_surface() | command_surface())] == []


def test_every_route_and_field_is_kept(release):
    assert [*api_losses(release["openapi"], TODAY)] == []


@pytest.mark.parametrize("release", ["d37524b"], indirect=True)
def test_the_checks_see_what_a_return_to_the_release_would_lose(release):
    lost = "\n".join(surface_losses(python_surface(), release["surface"]))
    assert all(words in lost for words in ("Region is gone", "frame was None", "lost truth.delay"))
    lost = "\n".join(api_losses(TODAY, release["openapi"]))
    assert all(words in lost for words in ("lost pilot_grid", "now needs num_taps", "no longer be gold"))


def test_the_releases_examples_get_replies_that_it_can_read(release):
    document = release["openapi"]
    calls = [
        (method, path, example["value"])
        for path, methods in document["paths"].items()
        for method, operation in methods.items()
        if "requestBody" in operation
        for example in operation["requestBody"]["content"][JSON]["examples"].values()
    ]
    operations = schemathesis.openapi.from_dict(document)
    cell = next(body for _, path, body in calls if path == "/cells/{cell_id}")
    with live_server() as server, httpx.Client(base_url=server.url, timeout=120, trust_env=False) as http:
        for method, path, body in [*calls, ("get", "/cells/{cell_id}", None), ("get", "/cells", None)]:
            http.put("/cells/lab", json=cell)
            reply = http.request(method, path.format(cell_id="lab", user_id="u0"), json=body)
            assert reply.is_success, reply.text
            operations[path][method].validate_response(reply)
        # Its SDK refuses a cell with unknown fields.
        read, schemas = http.get("/cells/lab").json(), document["components"]["schemas"]
        first = json.loads((HERE / "d37524b/openapi.json").read_bytes())["components"]["schemas"]
        for name, fields in (("Cell", read.keys()), ("User", read["users"][0].keys())):
            assert first[name]["properties"].keys() <= fields <= schemas[name]["properties"].keys()
