"""The console in headless Chromium. The `visit` fixture adds the checks that every page must pass."""

import re
from pathlib import Path

import numpy as np
import pytest

from adaf import simulate
from adaf.cli.endpoints import load_cell
from adaf.store.wire import cell_to_wire
from tests.console.pages import (
    PHONE,
    choose,
    column,
    drawn_over,
    drop,
    expect,
    field,
    figures,
    numbers,
    run,
    settle,
)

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


def open_files(page, cell, capture, start=""):
    page.locator("#cell-file").set_input_files(cell)
    settle(page, "note")
    field(page, "Start").fill(start)
    page.locator("#capture-file").set_input_files(capture)
    settle(page)


def test_a_grid_cell_file_and_its_recording_show_who_sends_where(visit, tmp_path):
    made = simulate(load_cell(RENEW)[1], snr_db=25, seed=1)
    np.save(tmp_path / "rx.npy", np.pad(made.stream, ((50, 30), (0, 0))).T)
    page = visit()
    open_files(page, RENEW, tmp_path / "rx.npy", "50")
    assert figures(page, "CFO ± 2σ") == pytest.approx(made.truth.cfo, abs=1e-3)
    assert drawn_over(page, ".tile.pilots") == [[0, 45], [2, 45]]
    assert drawn_over(page, ".tile.data") == [[4, 45]] * 2
    assert drawn_over(page, ".band") == [None] * 2
    for chart in ("#phase", "#evm", "#delay"):
        assert page.locator(f"{chart} .trace").get_attribute("d")
    assert "NaN" not in page.inner_html("#results")


def test_a_stored_grid_is_simulated_at_its_own_length_and_scored(visit, sdk):
    sdk.put_cell("renew", cell_to_wire(load_cell(RENEW)[1]))
    page = visit()
    choose(page, "renew")
    page.get_by_label("SNR").fill("3")
    run(page)
    made = sdk.simulate(cell_id="renew", snr_db=3)
    users = sdk.detect("renew", made.frame).users
    errors = [
        np.abs(user.symbols - sent) > 1e-3 for user, sent in zip(users, made.truth.symbols, strict=True)
    ]
    assert np.any(errors)
    assert figures(page, "SER") == pytest.approx(100 * np.mean(errors, axis=1), abs=0.006)


@pytest.mark.parametrize("name", ["mimo_60_145_try_3.mat", "four_users.npy"])
def test_a_recording_from_the_air_is_decoded_with_no_setting(visit, reference_data, name):
    page, recording = visit(), reference_data / "air" / name
    drop(page, recording, recording.with_suffix(".cell.json"))
    settle(page)
    truth = np.load(recording.with_suffix(".truth.npz"))
    assert column(page, "Result") == ["ok"] * len(truth["cfo"])
    assert figures(page, "CFO ± 2σ") == pytest.approx(truth["cfo"], abs=2e-3)
    assert min(figures(page, "SINR")) > (12 if name == "four_users.npy" else 15)


def test_lost_samples_are_marked_at_their_block(visit):
    page = visit()
    choose(page, "Lost samples")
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
    choose(page, "A moving user")
    run(page)
    scenario = {"aoa_deg": [50, 80, 110, 135], "num_antennas": 32, "speed_kmh": [0, 0, 60, 0]}
    spread = sdk.simulate(scenario=scenario, num_blocks=28).truth.doppler_spread_hz[2]
    *still, moving = sorted(shown := figures(page, "Doppler"))
    assert spread / 2 < shown[2] == moving < 2 * spread
    assert max(still) < spread / 4
    page.get_by_label("Cell", exact=True).select_option("preset:fig3")
    expect(page.get_by_label("Speed")).to_have_value("")


def test_an_nr_slot_comes_from_a_preset_or_from_files_and_shows_its_crcs(visit, sdk, tmp_path):
    page = visit()
    choose(page, "NR: large CFOs")
    expect(page.get_by_label("Compare with")).to_be_hidden()
    run(page)
    expect(page.locator("#verdict")).to_have_text("All 4 users decoded.")
    assert figures(page, "CFO ± 2σ") == pytest.approx([0.45, -0.3, 0.35, -0.4], abs=2e-3)
    assert drawn_over(page, ".tile.pilots") == [[2, 11]] * 4

    request = sdk.simulate_pusch("nr-terrestrial").request
    request.users[1].rnti += 1
    (tmp_path / "request.json").write_text(request.model_dump_json(exclude={"samples"}))
    np.save(tmp_path / "samples.npy", request.samples)
    open_files(page, tmp_path / "request.json", tmp_path / "samples.npy")
    expect(page.locator("#verdict")).to_contain_text("u0, u2 and u3 decoded; u1 failed the CRC")
    assert column(page, "Result") == ["CRC passed", "CRC failed", "CRC passed", "CRC passed"]
    expect(page.locator("#frame .lane").nth(1)).to_contain_text("CRC ✕")


def test_a_preset_with_two_methods_shows_what_the_api_gives_and_changes_no_cell(visit, sdk, made):
    before = sdk.list_cells()
    page = visit()
    expect(page.locator("#empty")).to_be_visible()
    page.get_by_label("Compare with").select_option("jsfa")
    page.get_by_label("SNR").fill("0")
    run(page)

    truth = sdk.simulate("fig4", snr_db=0, num_blocks=6)
    assert page.locator("#table tbody th").all_inner_texts() == [f"u{k}" for k in range(9)]
    assert figures(page, "True CFO") == pytest.approx(truth.truth.cfo, abs=6e-4)
    table = [
        *zip(*(column(page, title) for title in ("Result", "CFO ± 2σ", "SINR", "EVM", "SER")), strict=True)
    ]
    for method, rows in (("joint", table[::2]), ("jsfa", table[1::2])):
        users = sdk.inspect(truth.cell, truth.frame, method=method).users
        for (status, cfo, sinr, evm, ser), user, sent in zip(rows, users, truth.truth.symbols, strict=True):
            assert status == "ok"
            assert numbers(cfo) == pytest.approx([user.cfo, 2 * user.cfo_std], abs=1.1e-3)
            assert numbers(f"{sinr} {evm}") == pytest.approx([user.sinr_db, 100 * user.evm], abs=0.06)
            assert float(ser) == pytest.approx(100 * np.mean(np.abs(user.symbols - sent) > 1e-3), abs=0.006)
    assert any(figures(page, "SER"))
    expect(page.locator("#verdict")).to_contain_text("joint did better: it made fewer symbol errors.")
    expect(page.locator("#table tfoot tr", has_text="better")).to_contain_text("joint")

    expect(page.locator("#spectrum .sector")).to_have_count(9)
    expect(page.locator("#constellations .points")).to_have_count(18)
    for chart in ("#beam", "#cost"):
        expect(page.locator(f"{chart} .trace")).to_have_count(2)
    assert "NaN" not in page.inner_html("#results")
    page.get_by_label("CFO in Hz").check()
    assert figures(page, "True CFO")[0] == pytest.approx(15000 * truth.truth.cfo[0], abs=1)
    # At 1280 px.
    assert page.locator(".scroll").evaluate("frame => frame.scrollWidth <= frame.clientWidth")
    assert before.cells
    assert sdk.list_cells() == before


def test_a_capture_is_uploaded_and_markup_stays_text(visit, sdk, made, tmp_path):
    frame = made.frame.copy()
    frame[..., 3] = 0
    np.savez(tmp_path / "capture.npz", noise=frame[::-1], rx=frame)
    page = visit()
    choose(page, CELL_ID)
    page.locator("#capture-file").set_input_files(tmp_path / "capture.npz")
    settle(page, "error")
    expect(page.get_by_role("alert")).to_contain_text(re.compile("'noise'.*'rx'.*several_arrays"))

    page.get_by_label("Array", exact=True).fill("rx")
    run(page)
    assert figures(page, "CFO ± 2σ") == pytest.approx([*made.truth.cfo[:2], None], abs=2e-3)
    assert column(page, "Result") == ["ok", "ok", "not_detected"]
    expect(page.locator("#verdict")).to_contain_text("u2 was not found")
    expect(page.locator("#warnings")).to_contain_text("antenna 3")
    page.locator("#table tbody th").first.click()
    assert column(page, "User")[0] == MARKUP
    expect(page.locator("[data-user]")).to_have_text([MARKUP] * 5)
    expect(page.locator("#summary")).to_contain_text(CELL_ID)
    expect(page.locator("#results :is(img, i:not([class]), [onerror])")).to_have_count(0)
    assert sdk.get_cell(CELL_ID).version == 1

    page.get_by_label("Max CFO").fill("99")
    page.get_by_role("button", name="Run").click()
    expect(page.get_by_role("alert")).to_contain_text("Max CFO")
    expect(page.locator("#results")).to_be_hidden()


def test_a_cell_file_and_raw_samples_are_dropped_together(visit, made, tmp_path):
    (tmp_path / "lab.json").write_text(made.cell.model_dump_json(exclude_unset=True), "utf-16")
    made.frame[0].tofile(tmp_path / "block.fc32")
    page = visit()
    drop(page, *tmp_path.iterdir())
    settle(page)
    assert figures(page, "CFO ± 2σ")[:2] == pytest.approx(made.truth.cfo[:2], abs=0.01)
    expect(page.locator("#constellations-note")).to_contain_text("only pilots")


def test_it_works_by_keyboard_and_fits_a_phone(visit):
    page = visit()
    page.set_viewport_size(PHONE)
    page.get_by_label("Antennas", exact=True).fill("64")
    page.keyboard.press("Enter")
    settle(page)
    for _ in range(12):
        page.keyboard.press("Tab")
        if page.evaluate("document.activeElement.name") == "user":
            break
    page.keyboard.press("ArrowRight")
    expect(page.locator("[data-user]").first).to_have_text("u5")
    # Past the table's switch and the table.
    for key in ("Tab", "Tab", "Tab", "ArrowRight"):
        page.keyboard.press(key)
    expect(page.locator("#frame output")).to_have_text(re.compile(r"block [34]\sjoint [\d.]+ dB"))
    page.locator("#spectrum > svg").press("ArrowRight")
    expect(page.locator("#spectrum output")).to_have_text(re.compile(r"90\.9°\spower .* dB"))
    assert page.evaluate("document.documentElement.scrollWidth") <= 360


def test_the_api_docs_load_nothing_from_outside(visit):
    expect(visit(path="/docs").get_by_text("/inspect", exact=True)).to_be_visible()
