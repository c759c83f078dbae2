"""What the browser tests do to a page, and read off it."""

import re

import pytest

expect = pytest.importorskip("playwright.sync_api", reason="playwright is not installed").expect

# The laptop is 1280 px wide, less the scroll bar that a headless browser lacks.
LAPTOP, PHONE = {"width": 1265, "height": 720}, {"width": 360, "height": 740}


def choose(page, label):
    page.get_by_label("Cell", exact=True).select_option(label=label)


def field(page, label):
    """A field of the form by its label, out of its fold."""
    found = page.locator(f'#controls label:text-is("{label}") :is(input, select)')
    found.evaluate("input => input.closest('details')?.setAttribute('open', '')")
    return found


def run(page, state="results"):
    page.get_by_role("button", name="Run", exact=True).click()
    settle(page, state)


def settle(page, state="results"):
    page.wait_for_selector("#output:not([data-state=loading], [data-state=empty])")
    assert page.locator("#output").get_attribute("data-state") == state, page.inner_text("#output")


def drop(page, *paths):
    """Drop files on the page, as from a file manager."""
    session = page.context.new_cdp_session(page)
    data = {"items": [], "files": [str(path) for path in paths], "dragOperationsMask": 1}
    for kind in ("dragEnter", "dragOver", "drop"):
        session.send("Input.dispatchDragEvent", {"type": kind, "x": 200, "y": 200, "data": data})
    session.detach()
    for path in paths:
        expect(page.locator("#controls")).to_contain_text(path.name)


def column(page, title):
    """A column of the table as text, with a row for each user and method."""
    return page.locator("#table").evaluate(
        """(table, title) => {
            const titles = [...table.tHead.rows[0].cells].map(cell => cell.firstChild.textContent);
            if (!titles.includes(title)) throw Error(`no column ${title} among ${titles}`);
            // From the end: a user's second row lacks the cells that span both.
            const cells = row => [...row.cells].at(titles.indexOf(title) - titles.length);
            return [...table.querySelectorAll("tbody tr")].flatMap(row => cells(row)?.innerText ?? []);
        }""",
        title,
    )


def numbers(text):
    return [float(number) for number in re.findall(r"[-+]?[\d.]+", text.replace("−", "-"))]


def figures(page, title):
    """The first number in each cell of a column, or None."""
    return [next(iter(numbers(text)), None) for text in column(page, title)]


def marked(page):
    """The labels of the fields that are marked."""
    return page.locator("[data-mark]").evaluate_all(
        "inputs => inputs.map(input => input.labels[0].firstChild.textContent.trim())"
    )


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


def add_warnings(page, *warnings):
    """Have the replies of /inspect carry these warnings too, by method where one names its `method`."""
    plain = {"detail": "made up for a test", "fields": [], "values": {}, "user_ids": [], "blocks": []}
    page.evaluate(
        """async warnings => {
            const { readBody, writeBody } = await import("./static/console/tensors.js");
            const real = (window.realFetch ??= fetch);
            window.fetch = async (path, options) => {
                const reply = await real(path, options);
                if (path !== "inspect" || !reply.ok) return reply;
                const body = readBody(await reply.arrayBuffer());
                body.warnings.push(...warnings.filter(({ method }) => !method || method === body.method));
                return new Response(writeBody(body));
            };
        }""",
        [plain | warning for warning in warnings],
    )
