"""Follows each guide as its reader would, and holds the manual to the code."""

import ast
import re
import shlex
import shutil
import subprocess
from pathlib import Path

import pytest
import yaml
from click.testing import CliRunner

from adaf.api.settings import Settings
from adaf.cli.main import main
from tests.console.test_manual import Prompt

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "examples/README.md", *sorted(ROOT.glob("docs/**/*.md"))]
# The calls whose first argument is a status or a warning's code.
CODED = {"Notice", "Trouble", "_in_blocks", "Cause", "UserFit", "warnings.add"}


def blocks(page):
    return re.findall(r"^```(\w*)\n(.*?)^```$", (ROOT / page).read_text("utf-8"), re.M | re.S)


def command(line):
    program, *words = shlex.split(line, comments=True)
    if program == "tshark":
        if not shutil.which(program):
            pytest.skip("the rest of the guide needs tshark")
        return subprocess.run([program, *words], capture_output=True, text=True, check=True).stdout
    done = CliRunner().invoke(main, words, catch_exceptions=False)
    assert (program, done.exit_code) == ("adaf", 0), done.output
    return done.output


@pytest.mark.parametrize("guide", sorted(path.name for path in ROOT.glob("docs/guides/*.md")))
def test_a_guide_prints_what_it_says(guide, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    shutil.copy(ROOT / "examples/cells/renew.yaml", ".")
    prompt, printed = Prompt(), ""
    for language, text in blocks(f"docs/guides/{guide}"):
        if language == "python":
            prompt.paste(text)
            printed = capsys.readouterr().out
        elif language == "sh":
            printed = "".join(map(command, text.splitlines()))
            assert "--sent" not in text or "In all: SER 0.00e+00" in printed, printed
        elif language in ("yaml", "log"):
            Path(text.splitlines()[0].removeprefix("# ")).write_text(text)
        else:
            for line in text.splitlines():
                assert " ".join(line.removesuffix("...").split()) in " ".join(printed.split())


def test_the_readmes_commands_are_make_targets():
    script = "".join(text for language, text in blocks("README.md") if language == "sh")
    commands = [shlex.split(line, comments=True) for line in script.splitlines()]
    assert commands == [["make", "demo"], ["make", "test"]]
    assert {"demo", "test", "serve"} <= {*re.findall(r"^(\w+):", (ROOT / "Makefile").read_text(), re.M)}


def test_the_readme_links_every_page():
    linked = {ROOT / name for name in re.findall(r"\]\(([^)#]+)", PAGES[0].read_text("utf-8"))}
    assert not {*PAGES[1:]} - linked


def test_links_lead_to_files_and_headings():
    broken = []
    for page in PAGES:
        for name, anchor in re.findall(r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", page.read_text("utf-8")):
            target = page.parent / name if name else page
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M) if anchor else []
            anchors = {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}
            if not target.exists() or (anchor and anchor not in anchors):
                broken.append((page.name, name, anchor))
    assert not broken


def code_places(node):
    """Yield the expressions in `node` that may spell a code."""
    match node:
        case ast.Call(func=function, args=[first, *_]) if ast.unparse(function) in CODED:
            yield first
        case ast.keyword(arg="status", value=value):
            yield value
        case ast.Assign(targets=[target], value=value) if "status" in ast.unparse(target):
            yield value
        case ast.Dict(keys=[ast.Constant(value="code"), *_], values=[value, *_]):
            yield value


def test_every_status_and_warning_is_listed_and_no_other():
    section = (ROOT / "docs/warnings.md").read_text("utf-8").partition("## Statuses\n")[2]
    listed = {*re.findall(r"`(\w+)`", " ".join(re.findall(r"^\|([^|]*)\|", section, re.M)))}
    given, spelt = set(), set()
    for path in ROOT.glob("service/adaf/**/*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            spelt |= {node.value} if isinstance(node, ast.Constant) else set()
            for place in code_places(node) if path.parent.name != "api" else ():
                options = [place.body, place.orelse] if isinstance(place, ast.IfExp) else [place]
                given |= {each.value for each in options if isinstance(each, ast.Constant)}
    assert not {code for code in given if re.fullmatch(r"[a-z]+(_[a-z]+)*", str(code))} - listed
    # Some codes come from tables, or are refusals that a command passes on.
    assert not listed - spelt


def test_the_deployments_have_memory_for_the_default_limits():
    limits = Settings()
    working = max(limits.max_memory_bytes, limits.max_slot_memory_bytes)
    worst = 260 * 2**20 + working + limits.cache_bytes + 2 * limits.max_body_bytes
    compose = yaml.safe_load((ROOT / "deploy/compose.yaml").read_text())["x-replica"]["mem_limit"]
    (kubernetes,) = re.findall(
        r"limits: {memory: (\d+)Gi", (ROOT / "deploy/kubernetes/adaf.yaml").read_text()
    )
    assert int(compose.removesuffix("g")) == int(kubernetes) >= worst / 2**30
