"""Runs the code in the tutorial, the README and the console's page against a live server."""

import code
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
DEFAULT_URL = re.compile(r"http://(127\.0\.0\.1|localhost):8000")
# These install the project or start a server, which the test has done in its own way.
SET_UP = re.compile(r"make (\w+)|\. \.venv/bin/activate|cd \"\$\(mktemp -d\)\"")


def blocks(page, url):
    text = DEFAULT_URL.sub(url, (ROOT / page).read_text(encoding="utf-8"))
    return re.findall(r"^```(\w*)\n(.*?)^```$", text, re.MULTILINE | re.DOTALL)


def outline(text):
    """Keep the words of some output: its figures move as the receiver improves."""
    return " ".join(re.sub(r"(?<!\w)[-+]?\d[\d.]*", "#", text).split())


class Prompt(code.InteractiveConsole):
    """Takes lines as a reader pastes them, which is stricter about blank lines than a script is."""

    def showsyntaxerror(self, *_, **__):
        raise

    showtraceback = showsyntaxerror

    def paste(self, text):
        for line in [*text.splitlines(), ""]:
            self.push(line)


def shell(script):
    targets = re.findall(r"^(\w+):", (ROOT / "Makefile").read_text(), re.MULTILINE)
    printed = ""
    for line in script.splitlines():
        if set_up := SET_UP.fullmatch(line):
            assert set_up[1] in (None, *targets)
        else:
            done = subprocess.run(line, shell=True, capture_output=True, text=True, timeout=300)
            assert done.returncode == 0, done.stderr
            printed += done.stdout
    return printed


@pytest.fixture(autouse=True)
def _as_a_reader(server, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("ADAF_URL", server.url)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)


def test_the_tutorial_runs_and_prints_what_it_says(server, sdk, capsys):
    prompt, printed = Prompt(), ""
    for language, text in blocks("docs/tutorial.md", server.url):
        if language == "python":
            prompt.paste(text)
            printed = capsys.readouterr().out
        elif language == "sh":
            printed = shell(text)
        elif language == "yaml":
            Path(text.splitlines()[0].removeprefix("# ")).write_text(text)
        else:
            for line in text.splitlines():
                assert outline(line.removesuffix("...")) in outline(printed)
    prompt.locals["client"].close()
    # The tutorial's last step, which is done in the browser.
    found = sdk.inspect(re.search(r"lab-\w+", printed)[0], "rx.sc16")
    assert [(user.user_id, user.status) for user in found.users] == [("rover", "ok"), ("mast", "ok")]


@pytest.mark.parametrize("page", ["README.md", "docs/console.md", "docs/python.md"])
def test_a_pages_python_runs(server, page):
    names, examples = {}, [text for language, text in blocks(page, server.url) if language == "python"]
    assert examples, f"{page} has no Python example"
    for text in examples:
        exec(text, names)
