"""How the console explains a result, in headless Chromium."""

import json
import re

import numpy as np
import pytest

from tests.console.pages import (
    LAPTOP,
    PHONE,
    add_warnings,
    choose,
    column,
    drawn_over,
    drop,
    expect,
    field,
    figures,
    marked,
    run,
    settle,
)

CARRIER = {"subcarrier_spacing_hz": 30e3, "fft_size": 256, "num_prb": 12, "slot_number": 3}
GRANTS = [
    {
        "user_id": "a",
        "rnti": 7,
        "num_prb": 12,
        "mcs_index": 10,
        "dmrs_ports": [0],
        "uci": {"harq_ack_bits": 5},
    },
    {"user_id": "b", "rnti": 8, "num_prb": 12, "mcs_index": 10, "dmrs_ports": [2]},
    {"user_id": "c", "rnti": 9, "num_prb": 12, "mcs_index": 27, "dmrs_ports": [1]},
]


def drop_slot(page, folder, samples, carrier=CARRIER, users=GRANTS):
    (folder / "slot.json").write_text(json.dumps({"carrier": carrier, "users": users}))
    np.save(folder / "rx.npy", samples)
    drop(page, folder / "slot.json", folder / "rx.npy")
    settle(page)


def simulated(sdk, snr_db):
    scenario = {"num_antennas": 8, "aoa_deg": [50, 90, 130], "max_cfo": 0.02}
    return sdk.simulate_pusch(carrier=CARRIER, users=GRANTS, scenario=scenario, snr_db=snr_db)


def test_a_failed_crc_leads_with_its_cause_and_its_user_is_chosen(visit, sdk, tmp_path):
    page, made = visit(), simulated(sdk, 5)
    drop_slot(page, tmp_path, made.request.samples)
    users = sdk.pusch(made.request.samples, CARRIER, GRANTS).users
    sinr, needed = users[2].sinr_db, users[2].required_sinr_db
    assert page.inner_text("#verdict") == (
        f"a and b decoded; c failed the CRC: "
        f"the SINR is {sinr:.1f} dB, where the MCS needs about {needed:.1f} dB."
    )
    expect(page.get_by_role("radio", name=re.compile(r"\bc$"))).to_be_checked()
    assert column(page, "Result") == ["CRC passed", "CRC passed", "CRC failed"]
    assert figures(page, "MCS needs") == pytest.approx([user.required_sinr_db for user in users], abs=0.06)
    assert column(page, "UCI") == ["HARQ-ACK " + "".join(map(str, made.truth.users[0].harq_ack)), "–", "–"]
    assert [re.sub("[- ]", "_", stage) for stage in column(page, "Stage")] == [user.stage for user in users]


@pytest.mark.parametrize(
    ("wrong", "label", "value"),
    [
        ({"carrier": CARRIER | {"slot_number": 5}}, "slot_number", "3"),
        ({"users": [GRANTS[0], GRANTS[1] | {"rnti": 80}, GRANTS[2]]}, "rnti of b", "8"),
    ],
)
def test_the_value_that_was_found_is_one_click_away(visit, sdk, tmp_path, wrong, label, value):
    page = visit()
    drop_slot(page, tmp_path, simulated(sdk, 30).request.samples, **wrong)
    expect(page.locator("#verdict")).to_contain_text(f"the samples fit if {label.split()[0]} is {value}")
    (name,) = marked(page)
    assert name.startswith(label)
    expect(page.get_by_label(name)).to_be_in_viewport()
    page.get_by_role("button", name=f"Run with “{name}” = {value}").click()
    expect(page.locator("#verdict")).to_have_text("All 3 users decoded.")
    expect(page.locator("#summary")).to_contain_text(f"changed to {value}")
    assert marked(page) == []


def test_the_table_shows_which_user_has_phase_noise(visit):
    page = visit()
    choose(page, "A moving user")
    field(page, "Speed, km/h").fill("")
    field(page, "Phase noise, °").fill("0 3 0 0")
    run(page)
    first, noisy, *others = figures(page, "Phase noise")
    assert 1.5 < noisy < 4.5
    assert max(first, *others) < 0.5


def test_a_warnings_values_go_to_the_form_and_to_a_copy_of_a_stored_cell(visit, sdk, lab):
    version = sdk.put_cell("copied", lab.made.cell).version
    page = visit()
    values = {"ignore_antennas": [1, 2], "aoa_deg": 117}
    add_warnings(
        page, {"code": "odd", "fields": [*values, "start", "pilot"], "values": values, "user_ids": ["u1"]}
    )
    choose(page, "copied")
    drop(page, lab.capture)
    settle(page)
    assert marked(page) == ["aoa_deg of u1", "Start", "Skip antennas"]
    expect(page.get_by_label("Start")).to_be_visible()

    page.get_by_role("button", name="Run with “Skip antennas” = 1, 2 and “aoa_deg of u1” = 117").click()
    expect(page.locator("#summary")).to_contain_text("A copy of cell copied")
    assert figures(page, "Angle") == [60, 117]
    assert field(page, "Skip antennas").input_value() == "1, 2"
    expect(page.get_by_role("button", name="Run with")).to_have_count(0)
    assert sdk.get_cell("copied").version == version

    drop(page, lab.cell)
    expect(page.locator("#summary")).to_contain_text("lab.json")
    assert figures(page, "Angle") == [60, 120]


@pytest.mark.parametrize("screen", [LAPTOP, PHONE])
def test_new_warnings_come_into_view(visit, screen):
    page = visit()
    page.set_viewport_size(screen)
    choose(page, "Lost samples")
    field(page, "Lost samples").fill("")
    run(page)
    expect(page.locator("#verdict")).to_be_in_viewport(ratio=1)
    field(page, "Lost samples").fill("3")
    page.locator("#cost").scroll_into_view_if_needed()
    page.evaluate("document.forms.controls.requestSubmit()")
    expect(page.locator("#warnings li").first).to_be_in_viewport(ratio=1)
    expect(page.locator("#verdict")).to_be_in_viewport(ratio=1)
    expect(page.locator("#verdict")).to_contain_text("All 4 users decoded in part")
    assert page.evaluate("document.documentElement.scrollWidth") <= screen["width"]


def test_a_comparison_shows_both_methods_warnings_and_fits_a_laptop(visit):
    page = visit()
    page.set_viewport_size(LAPTOP)
    choose(page, "A moving user")
    field(page, "Method").select_option("adaf")
    field(page, "Compare with").select_option("joint")
    field(page, "Lost samples").fill("3")
    add_warnings(
        page, *({"code": f"of_{name}", "method": name} for name in ("adaf", "joint")), {"code": "of_both"}
    )
    run(page)
    for code, names in {"of_adaf": ["adaf"], "of_joint": ["joint"], "of_both": ["adaf", "joint"]}.items():
        expect(page.locator("#warnings li", has_text=code).locator(".method")).to_have_text(names)
    for method in ("adaf", "joint"):
        expect(page.locator("#frame .legend")).to_contain_text(f"({method},")
    assert drawn_over(page, ".band")[0][0] == 14
    expect(page.locator("#verdict")).to_contain_text("joint did better")
    assert column(page, "Method") == ["adaf", "joint"] * 4
    expect(page.locator("#table-more")).to_be_hidden()


OK, SILENT = {"status": "ok", "crc_ok": True}, {"status": "not_detected", "crc_ok": False}
FAILED = {"status": "ok", "crc_ok": False, "sinr_db": 3.04, "required_sinr_db": 11}
ACK_ALONE = {"status": "ok", "crc_ok": None, "grant": {"uci": {"harq_ack_bits": 2}}, "harq_ack": None}
VERDICTS = [
    ([OK, OK], [{"code": "start_found"}], "Both users decoded."),
    ([OK, FAILED], [], "a decoded; b failed the CRC, and no warning says why."),
    ([OK, FAILED], [{"code": "clipping"}], "a decoded; b failed the CRC, and no warning is tied to that."),
    ([FAILED] * 3, [{"code": "clipping"}], "All 3 users failed the CRC: clipping."),
    (
        [FAILED, SILENT, FAILED | {"sinr_db": 5}],
        [{"code": "low_sinr", "user_ids": ["a", "c"]}],
        "a and c failed the CRC: the SINR is 3.0 to 5.0 dB, where the MCS needs about 11.0 dB; "
        "b was not found.",
    ),
    (
        [SILENT],
        [{"code": "wrong_dmrs", "fields": ["slot_number"], "values": {"slot_number": 7}}],
        "a was not found: the samples fit if slot_number is 7.",
    ),
    (
        [OK | {"crc_ok": None}] * 2,
        [{"code": "low_sinr", "user_ids": ["b"]}],
        "a decoded, and b had many errors; note low SINR.",
    ),
    ([OK, ACK_ALONE], [], "a decoded; b lost UCI, and no warning says why."),
    ([ACK_ALONE | {"crc_ok": True}], [], "a decoded; a lost UCI."),
    ([ACK_ALONE | {"harq_ack": {"values": [1, 0]}}], [], "a decoded."),
]


def test_the_verdict_gives_no_cause_that_the_warnings_do_not(visit):
    page, plain = visit(), {"fields": [], "values": {}, "user_ids": [], "blocks": []}
    for users, warnings, expected in VERDICTS:
        method = {
            "users": [user | {"user_id": name} for user, name in zip(users, "abc", strict=False)],
            "warnings": [plain | warning for warning in warnings],
        }
        script = "async m => (await import('./static/console/verdict.js')).verdictOf(m, {decoded: true}).text"
        assert page.evaluate(script, method) == expected
