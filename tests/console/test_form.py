"""The console's form, in headless Chromium."""

import json
import os

import numpy as np
import pytest

from tests.console.pages import choose, column, drop, expect, field, figures, marked, run, settle

# Each is past what the service, or else the page, allows.
BAD_SIMULATIONS = {
    "Antennas": "100000",
    "Seed": "-1",
    "SNR, dB": "1000",
    "Blocks": "100000",
    "Speed, km/h": "fast",
    "CFOs within ±": "100",
    "Lost samples": "481",
    "Phase noise, °": "1 2",
    "Clock, ppm": "99999999",
    "Late by, samples": "999",
    "Delay spread": "999",
    "Tx image, dB": "5",
    "Rx image, dB": "5",
    "Carrier leak, dB": "5",
    "ADC bits": "99",
    "Max CFO": "100",
    "Skip antennas": "5-3",
}


def refused(page, label, value):
    before = field(page, label).input_value()
    field(page, label).fill(value)
    page.keyboard.press("Enter")
    settle(page, "error")
    assert f"“{label}”" in page.inner_text("#error-text")
    assert marked(page) == [label]
    assert field(page, label).get_attribute("aria-invalid") == "true"
    field(page, label).fill(before)
    assert marked(page) == []


def test_an_error_names_its_field_by_the_label_and_marks_it(visit, lab):
    page = visit()
    field(page, "Antennas").fill("16")
    for label, value in BAD_SIMULATIONS.items():
        refused(page, label, value)
    field(page, "Lost samples").fill("1")
    refused(page, "Lost in block", "6")

    drop(page, lab.cell, lab.capture)
    settle(page)
    for label, value in {"Array": "rx", "Blocks to take": "99", "Skip antennas": "8"}.items():
        refused(page, label, value)


def test_a_fold_says_what_is_on_in_it_and_opens_for_an_error(visit):
    page = visit()
    fold = page.locator("#impairments summary")
    field(page, "Clock, ppm").fill("99999999")
    field(page, "ADC bits").fill("8")
    fold.click()
    expect(fold).to_have_text("Impairments On: Clock, ppm; ADC bits", use_inner_text=True)
    run(page, "error")
    page.get_by_role("button", name="Go to “Clock, ppm”").click()
    expect(page.get_by_label("Clock, ppm")).to_be_focused()


def test_a_layout_stays_with_its_file(visit, lab, tmp_path):
    np.savez(tmp_path / "two.npz", noise=lab.made.frame[::-1], rx=lab.made.frame)
    page = visit()
    drop(page, lab.cell, tmp_path / "two.npz")
    settle(page, "error")
    assert marked(page) == ["Array"]
    field(page, "Array").fill("rx")
    field(page, "Format").select_option("npz")
    # Recorded again, and dropped again.
    os.utime(tmp_path / "two.npz", (0, 10**9))
    drop(page, tmp_path / "two.npz")
    settle(page)
    # Another file, of the same name.
    (tmp_path / "next").mkdir()
    np.savez(tmp_path / "next/two.npz", samples=lab.made.frame)
    drop(page, tmp_path / "next/two.npz")
    settle(page)
    assert [field(page, label).input_value() for label in ("Array", "Format")] == ["", ""]


@pytest.mark.parametrize("cell", ["A moving user", "stored"])
def test_going_back_and_editing_keeps_the_other_fields(visit, sdk, lab, server, cell):
    sdk.put_cell("stored", lab.made.cell)
    page = visit()
    choose(page, cell)
    typed = {"SNR, dB": "7", "Speed, km/h": "5"}
    for label, value in typed.items():
        field(page, label).fill(value)
    page.keyboard.press("Tab")
    page.goto(f"{server.url}/healthz")
    page.go_back()
    field(page, "Seed").fill("3")
    assert {label: field(page, label).input_value() for label in typed} == typed
    expect(page.locator("[name=cell] :checked")).to_have_text(cell)


def test_run_never_covers_the_focused_field(visit):
    page = visit()
    page.set_viewport_size({"width": 1280, "height": 520})
    field(page, "Speed, km/h")
    page.get_by_label("Cell", exact=True).focus()
    seen = 0
    while page.evaluate("document.activeElement.id") != "run":
        assert page.evaluate(
            """() => {
                const focused = document.activeElement;
                const { x, width, top, bottom } = focused.getBoundingClientRect();
                const over = y => document.elementFromPoint(x + width / 2, y);
                return [top + 2, bottom - 2].every(y => focused.contains(over(y)));
            }"""
        ), page.evaluate("document.activeElement.outerHTML")
        page.keyboard.press("Tab")
        seen += 1
    assert seen > 20


@pytest.mark.parametrize("order", [1, -1])
def test_a_capture_and_its_cell_run_in_either_order(visit, lab, order):
    page = visit()
    # The second comes while the first is still being read.
    for path in (lab.cell, lab.capture)[::order]:
        drop(page, path)
    settle(page)
    assert figures(page, "CFO ± 2σ") == pytest.approx(lab.made.truth.cfo, abs=5e-3)


def test_a_bad_cell_file_is_refused_at_once_and_a_changed_one_is_asked_for(visit, lab, tmp_path):
    path, cell = tmp_path / "cell.json", json.loads(lab.cell.read_text())
    path.write_text(json.dumps(cell | {"cp_length": -1}))
    page = visit()
    drop(page, path)
    expect(page.get_by_role("alert")).to_contain_text("cell.json: cp_length is -1")

    path.write_text(json.dumps(cell))
    drop(page, path, lab.capture)
    expect(page.locator("#verdict")).to_contain_text("Both users decoded")

    cell["users"][0]["user_id"] = "v0"
    path.write_text(json.dumps(cell))
    os.utime(path, (0, path.stat().st_mtime + 10))
    run(page, "error")
    expect(page.get_by_role("alert")).to_contain_text("cell.json has changed on disk")
    with page.expect_file_chooser() as chooser:
        page.get_by_role("button", name="Choose the file again").click()
    chooser.value.set_files(path)
    expect(page.locator("#results")).to_be_visible()
    assert column(page, "User") == ["v0", "u1"]
