"""The console in headless Chromium. The `visit` fixture adds the checks that every page must pass."""

import json
import re
from pathlib import Path

import numpy as np
import pytest

from adaf import simulate
from adaf.cli.endpoints import load_cell
from adaf.store.wire import cell_to_wire
from tests.live import live_server

expect = pytest.importorskip("playwright.sync_api", reason="playwright is not installed").expect

MARKUP = '<img src=x onerror="alert(1)"><b>u0</b>'
CELL_ID = "<i>lab #1?"
RENEW = Path(__file__).parents[2] / "examples/cells/renew.yaml"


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


def open_files(page, cell, capture, start=""):
    page.locator("#cell-file").set_input_files(cell)
    page.get_by_text("Layout, if the file").click()
    page.get_by_label("Start").fill(start)
    page.locator("#capture-file").set_input_files(capture)
    settle(page)


def drawn_over(page, shapes):
    """For each lane, the first and last block that these shapes cover, by the axis's own labels."""
    return page.locator("#frame").evaluate(
        """(chart, shapes) => {
            const labels = chart.querySelectorAll(":scope > svg > text[text-anchor=middle]");
            const [zero, next] = [...labels].map(label => [label.textContent, label.getAttribute("x")]);
            const block = x => (x - zero[1]) * next[0] / (next[1] - zero[1]) + 0.5;
            return [...chart.querySelectorAll(".lane")].map(lane => {
                const boxes = [...lane.querySelectorAll(shapes)].map(shape => shape.getBBox());
                if (!boxes.length) return null;
                const left = Math.min(...boxes.map(box => box.x));
                const right = Math.max(...boxes.map(box => box.x + box.width));
                return [Math.abs(Math.round(block(left))), Math.round(block(right)) - 1];
            });
        }""",
        shapes,
    )


def test_a_grid_cell_file_and_its_recording_show_who_sends_where(visit, tmp_path):
    made = simulate(load_cell(RENEW)[1], snr_db=25, seed=1)
    np.save(tmp_path / "rx.npy", np.pad(made.stream, ((50, 30), (0, 0))).T)
    page = visit()
    open_files(page, RENEW, tmp_path / "rx.npy", "50")
    assert [numbers(row[3])[0] for row in rows(page)] == pytest.approx(made.truth.cfo, abs=1e-3)
    assert drawn_over(page, ".tile.pilots") == [[0, 45], [2, 45]]
    assert drawn_over(page, ".tile.data") == [[4, 45]] * 2
    assert drawn_over(page, ".band") == [None] * 2
    for chart in ("#phase", "#evm", "#delay"):
        assert page.locator(f"{chart} .trace").get_attribute("d")
    assert "NaN" not in page.inner_html("#results")


def test_a_stored_grid_is_simulated_at_its_own_length_and_scored(visit, sdk):
    sdk.put_cell("renew", cell_to_wire(load_cell(RENEW)[1]))
    page = visit()
    page.get_by_label("Cell", exact=True).select_option(label="renew")
    page.get_by_label("SNR").fill("3")
    run(page)
    made = sdk.simulate(cell_id="renew", snr_db=3)
    users = sdk.detect("renew", made.frame).users
    errors = [
        np.abs(user.symbols - sent) > 1e-3 for user, sent in zip(users, made.truth.symbols, strict=True)
    ]
    assert np.any(errors)
    assert [float(row[-1]) for row in rows(page)] == pytest.approx(100 * np.mean(errors, axis=1), abs=0.006)


def test_a_recording_from_the_air_is_decoded(visit, reference_data):
    page = visit()
    open_files(page, RENEW, reference_data / "air/mimo_60_145_try_3.mat", "auto")
    truth = np.load(reference_data / "air/mimo_60_145_try_3.truth.npz")
    assert [numbers(row[3])[0] for row in rows(page)] == pytest.approx(truth["cfo"], abs=2e-3)
    assert all(float(row[5]) > 15 for row in rows(page))


def test_lost_samples_are_marked_at_their_block(visit):
    page = visit()
    page.get_by_label("Cell", exact=True).select_option(label="Lost samples")
    for block in (12, 19):
        page.get_by_label("Lost in block").fill(str(block))
        run(page)
        expect(page.locator("#first-trouble")).to_have_text(f"Warnings begin at block {block}")
        assert [span[0] for span in drawn_over(page, ".band")] == [block] * 4
    page.get_by_label("Lost samples", exact=True).fill("")
    run(page)
    assert drawn_over(page, ".band") == [None] * 4


def test_a_moving_user_shows_its_doppler_spread_and_the_next_preset_stands_still(visit, sdk):
    page = visit()
    page.get_by_label("Cell", exact=True).select_option(label="A moving user")
    run(page)
    scenario = {"aoa_deg": [50, 80, 110, 135], "num_antennas": 32, "speed_kmh": [0, 0, 60, 0]}
    spread = sdk.simulate(scenario=scenario, num_blocks=28).truth.doppler_spread_hz[2]
    shown = re.search(r"Doppler spread (\d+) Hz", page.inner_text("#phase"))
    assert spread / 2 < int(shown[1]) < 2 * spread
    page.get_by_label("Cell", exact=True).select_option("preset:fig3")
    expect(page.get_by_label("Speed")).to_have_value("")


def test_an_nr_slot_comes_from_a_preset_or_from_files_and_shows_its_crcs(visit, sdk, tmp_path):
    page = visit()
    page.get_by_label("Cell", exact=True).select_option(label="NR: large CFOs")
    expect(page.get_by_label("Compare with")).to_be_hidden()
    run(page)
    expect(page.locator("#summary")).to_contain_text("4 of 4 CRCs passed")
    assert [numbers(row[5])[0] for row in rows(page)] == pytest.approx([0.45, -0.3, 0.35, -0.4], abs=2e-3)
    assert drawn_over(page, ".tile.pilots") == [[2, 11]] * 4

    request = sdk.simulate_pusch("nr-terrestrial").request
    request.users[1].rnti += 1
    (tmp_path / "request.json").write_text(request.model_dump_json(exclude={"samples"}))
    np.save(tmp_path / "samples.npy", request.samples)
    open_files(page, tmp_path / "request.json", tmp_path / "samples.npy")
    expect(page.locator("#summary")).to_contain_text("3 of 4 CRCs passed")
    assert [row[3] for row in rows(page)] == ["passed", "failed", "passed", "passed"]
    expect(page.locator("#frame .lane").nth(1)).to_contain_text("CRC ✕")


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
    expect(page.locator("[data-user]")).to_have_text([MARKUP] * 5)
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
    expect(page.locator("#constellations-note")).to_contain_text("only pilots")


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
    expect(page.locator("#frame output")).to_have_text(re.compile(r"block [34]\sjoint [\d.]+ dB"))
    page.locator("#spectrum > svg").press("ArrowRight")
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
