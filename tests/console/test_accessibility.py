"""Each state of the console, against axe-core's rules."""

import pytest

from tests.console.pages import PHONE, add_warnings, choose, expect, field, run

Axe = pytest.importorskip("axe_playwright_python.sync_playwright", reason="axe-core is not installed").Axe


def check(page):
    found = Axe().run(page)
    assert found.violations_count == 0, found.generate_report()


@pytest.mark.parametrize("scheme", ["light", "dark"])
def test_no_state_breaks_a_rule(visit, scheme):
    page = visit()
    page.emulate_media(color_scheme=scheme)
    expect(page.locator("#server")).to_contain_text("Ready")
    if scheme == "dark":
        page.set_viewport_size(PHONE)
    else:
        check(page)

    choose(page, "Lost samples")
    field(page, "Late by, samples").fill("999")
    run(page, "error")
    check(page)

    field(page, "Late by, samples").fill("")
    if scheme == "dark":
        choose(page, "NR: small CFOs")
        field(page, "SNR, dB").fill("-8")
    else:
        field(page, "Compare with").select_option("adaf")
    add_warnings(
        page, {"code": "odd", "fields": ["max_cfo", "subcarrier_spacing_hz"], "values": {"max_cfo": 1}}
    )
    run(page)
    check(page)


def test_the_check_finds_a_field_with_no_label(visit):
    page = visit()
    page.evaluate("document.querySelector('[name=cell]').removeAttribute('aria-label')")
    found = Axe().run(page, context="#controls", options={"runOnly": ["select-name"]})
    assert found.violations_count == 1
