"""The console in headless Chromium. The `visit` fixture adds the checks that every page must pass."""

import json
import re

import numpy as np
import pytest

from tests.live import live_server

expect = pytest.importorskip("playwright.sync_api", reason="playwright is not installed").expect

MARKUP = '<img src=x onerror="alert(1)"><b>u0</b>'
CELL_ID = "<i>lab #1?"


@pytest.fixture(scope="module")
def made(sdk):
    """A stored cell whose first user's id is markup, and a frame of it in which the last user is silent."""
    scenario = {"aoa_deg": [50, 90, 130], "num_antennas": 16, "silent_users": [2]}
    made = sdk.simulate(scenario=scenario, snr_db=20, num_blocks=3)
    made.cell.users[0].user_id = MARKUP
    sdk.put_cell(CELL_ID, made.cell)
    return made


def run(page):
    page.get_by_role("button", name="Run").click()
    settle(page)


def settle(page, state="results"):
    page.wait_for_selector("#output:is([data-state=results], [data-state=error])")
    assert page.locator("#output").get_attribute("data-state") == state, page.inner_text("#error")


def rows(page):
    """The table's body as text, without the gaps between methods."""
    return page.locator("#table tbody tr").evaluate_all(
        "rows => rows.map(row => [...row.cells].filter(c => !c.matches('.gap')).map(c => c.textContent))"
    )


def numbers(text):
    return [float(number) for number in re.findall(r"[-+]?[\d.]+", text.replace("−", "-"))]


def test_a_preset_with_two_methods_shows_what_the_api_gives_and_changes_no_cell(visit, sdk, made):
    before = sdk.list_cells()
    page = visit()
    expect(page.locator("#empty")).to_be_visible()
    page.get_by_label("Compare with").select_option("jsfa")
    page.get_by_label("SNR").fill("0")
    run(page)

    truth = sdk.simulate("fig4", snr_db=0, num_blocks=6)
    table = rows(page)
    assert [row[0] for row in table] == [f"u{k}" for k in range(9)]
    assert [numbers(row[2])[0] for row in table] == pytest.approx(truth.truth.cfo, abs=6e-4)
    for method, first in (("joint", 3), ("jsfa", 9)):
        users = sdk.inspect(truth.cell, truth.frame, method=method).users
        for row, user, sent in zip(table, users, truth.truth.symbols, strict=True):
            status, cfo, _, sinr, evm, ser = row[first : first + 6]
            assert status == "ok"
            assert numbers(cfo) == pytest.approx([user.cfo, 2 * user.cfo_std], abs=1.1e-3)
            assert numbers(f"{sinr} {evm}") == pytest.approx([user.sinr_db, 100 * user.evm], abs=0.06)
            assert float(ser) == pytest.approx(100 * np.mean(np.abs(user.symbols - sent) > 1e-3), abs=0.006)
    assert any(float(row[-1]) > 0 for row in table)

    expect(page.locator("#spectrum .sector")).to_have_count(9)
    expect(page.locator("#constellations .points")).to_have_count(18)
    for chart in ("#beam", "#cost"):
        expect(page.locator(f"{chart} .trace")).to_have_count(2)
    assert "NaN" not in page.inner_html("#results")
    page.get_by_label("CFO in Hz").check()
    assert numbers(rows(page)[0][2]) == pytest.approx([15000 * truth.truth.cfo[0]], abs=1)
    assert before.cells
    assert sdk.list_cells() == before


def test_a_capture_is_uploaded_and_markup_stays_text(visit, sdk, made, tmp_path):
    frame = made.frame.copy()
    frame[..., 3] = 0
    np.savez(tmp_path / "capture.npz", noise=frame[::-1], rx=frame)
    page = visit()
    page.get_by_label("Cell", exact=True).select_option(label=CELL_ID)
    page.locator("#capture-file").set_input_files(tmp_path / "capture.npz")
    settle(page, "error")
    expect(page.get_by_role("alert")).to_contain_text(re.compile("'noise'.*'rx'.*several_arrays"))

    page.get_by_label("Array", exact=True).fill("rx")
    run(page)
    first, second, silent = rows(page)
    assert [numbers(row[3])[0] for row in (first, second)] == pytest.approx(made.truth.cfo[:2], abs=2e-3)
    assert silent[2:] == ["not_detected"]
    expect(page.locator("#warnings")).to_contain_text("antenna 3")
    page.locator("#table tbody th").first.click()
    assert first[0] == MARKUP
    expect(page.locator("[data-user]")).to_have_text([MARKUP] * 2)
    expect(page.locator("#summary")).to_contain_text(CELL_ID)
    expect(page.locator("#results :is(img, i:not([class]), [onerror])")).to_have_count(0)
    assert sdk.get_cell(CELL_ID).version == 1

    page.get_by_label("Max CFO").fill("99")
    page.get_by_role("button", name="Run").click()
    expect(page.get_by_role("alert")).to_contain_text("max_cfo")
    expect(page.locator("#results")).to_be_hidden()


def test_a_cell_file_and_raw_samples_are_dropped_together(visit, made):
    cell = made.cell.model_dump(mode="json", exclude_unset=True)
    files = {"lab.json": json.dumps(cell).encode("utf-16"), "block.fc32": made.frame[0].tobytes()}
    page = visit()
    transfer = page.evaluate_handle(
        """files => {
            const transfer = new DataTransfer();
            for (const [name, bytes] of files) transfer.items.add(new File([new Uint8Array(bytes)], name));
            return transfer;
        }""",
        [[name, list(content)] for name, content in files.items()],
    )
    page.dispatch_event("body", "drop", {"dataTransfer": transfer})
    settle(page)
    assert [numbers(row[3])[0] for row in rows(page)[:2]] == pytest.approx(made.truth.cfo[:2], abs=0.01)
    expect(page.locator("#constellations-note")).to_contain_text("only a training block")


def test_it_works_by_keyboard_and_fits_a_phone(visit):
    page = visit()
    page.set_viewport_size({"width": 360, "height": 740})
    page.get_by_label("Antennas", exact=True).fill("64")
    page.keyboard.press("Enter")
    settle(page)
    for _ in range(12):
        page.keyboard.press("Tab")
        if page.evaluate("document.activeElement.name") == "user":
            break
    page.keyboard.press("ArrowRight")
    expect(page.locator("[data-user]").first).to_have_text("u5")
    page.keyboard.press("Tab")
    page.keyboard.press("ArrowRight")
    expect(page.locator("#spectrum output")).to_have_text(re.compile(r"90\.9°\spower .* dB"))
    assert page.evaluate("document.documentElement.scrollWidth") <= 360


def test_a_key_is_asked_for_and_used(visit):
    with live_server(env={"ADAF_API_KEYS": "test-key"}, wait_until_ready=False) as keyed:
        page = visit(keyed.url)
        expect(page.get_by_role("alert")).to_contain_text("needs an API key")
        expect(page.get_by_label("API key")).to_be_focused()
        page.keyboard.type("wrong\n")
        expect(page.get_by_role("alert")).to_contain_text("no valid key")
        page.get_by_label("API key").fill("test-key")
        page.keyboard.press("Enter")
        expect(page.locator("#empty")).to_be_visible()
        expect(page.locator("#stored-cells")).to_have_text("none yet")
    page.get_by_role("button", name="Run").click()
    expect(page.get_by_role("alert")).to_contain_text("No answer from the server")


def test_the_api_docs_load_nothing_from_outside(visit):
    expect(visit(path="/docs").get_by_text("/inspect", exact=True)).to_be_visible()
