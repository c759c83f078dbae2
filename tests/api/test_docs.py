"""docs/api.md against the code."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[2]
PAGE = (ROOT / "docs/api.md").read_text(encoding="utf-8")
RAISED = re.compile(r'(?:HttpProblem\(\s*\d+,|TensorError\(|Refusal\(|InvalidRequestError\()\s*"(\w+)"')


def test_the_sdk_examples_run(server, monkeypatch, capsys):
    monkeypatch.setenv("ADAF_URL", server.url)
    stream, example = re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)
    exec(stream, {})
    assert capsys.readouterr().out.splitlines() == [str([True] * 4)] * 3
    exec(example, {})
    rows = [line.split() for line in capsys.readouterr().out.splitlines()]
    assert [(row[1], row[3]) for row in rows] == [("ok", "0.0")] * 9


def test_every_route_and_every_code_of_the_http_layer_is_listed(http):
    sources = [*(ROOT / "service/adaf/api").rglob("*.py"), *(ROOT / "client/adaf_client").rglob("*.py")]
    codes = {code for source in sources for code in RAISED.findall(source.read_text(encoding="utf-8"))}
    assert len(codes) > 15
    assert [code for code in codes if f"`{code}`" not in PAGE] == []
    assert [
        path for path in http.get("/openapi.json").json()["paths"] if f"{path}`" not in PAGE.replace("?", "`")
    ] == []


def test_the_nr_example_runs(server, monkeypatch, capsys):
    monkeypatch.setenv("ADAF_URL", server.url)
    examples = re.findall(
        r"```python\n(from adaf_client.*?)```", (ROOT / "docs/nr.md").read_text("utf-8"), re.S
    )
    exec(examples[0], {})
    assert [line.split()[-1] for line in capsys.readouterr().out.splitlines()] == ["True"] * 4
