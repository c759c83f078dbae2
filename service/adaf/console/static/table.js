// The table: a row for each user, and a group of columns for each method.

import { byId, classes, fill, html, svg } from "./dom.js";
import { decimalsFor, fixed, percent, roundUp, signed } from "./format.js";

const BAR = 34;

export function drawTable(view, inHertz) {
  const { decoded, truth, methods, users, chosen, choose } = view;
  const unit = inHertz ? methods[0].subcarrier_spacing_hz : 1;
  const rows = methods.map((method) => method.users.map((user, index) => scored(user, index, truth, unit)));
  const found = rows.flat().filter((row) => row.cfo !== null);
  const decimals = decimalsFor(median(found.map((row) => row.margin).filter(Boolean)) ?? 0.01 * unit);
  const reach = roundUp(Math.max(...found.map((row) => Math.abs(row.offset) + row.margin), 1e-6 * unit));
  const span = Number(reach.toPrecision(1));
  const unitName = inHertz ? "Hz" : "spacings";
  const slot = users[0].crc_ok !== null;
  const columns = [
    {
      title: "Status",
      class: "status",
      show: (row) => row.status,
      total: (all) => `${all.filter((row) => row.status === "ok").length}/${all.length}`,
    },
    slot && {
      title: "CRC",
      class: "status",
      show: (row) =>
        html("span", { class: row.crc_ok ? "passed" : "failed" }, row.crc_ok ? "passed" : "failed"),
    },
    { title: "CFO ± 2σ", unit: unitName, show: (row) => cfoText(row, decimals) },
    {
      title: truth ? "Error ± 2σ" : "Plotted",
      unit: found.length && `−${span} … ${span}`,
      class: "bar",
      show: (row) => errorBar(row, reach),
      total: (all) => truth && fixed(Math.sqrt(mean(all.map((row) => row.square))), decimals + 1),
    },
    { title: "SINR", unit: "dB", show: (row) => fixed(row.sinr_db, 1) },
    decoded && { title: "EVM", unit: "%", show: (row) => percent(row.evm, 1) },
    decoded &&
      truth?.symbols && {
        title: "SER",
        unit: "%",
        show: (row) => percent(row.ser, 2),
        total: (all) => percent(mean(all.map((row) => row.ser)), 2),
      },
  ].filter(Boolean);

  const perMethod = (cells) =>
    methods.map((method, index) => [html("td", { class: "gap" }), cells(method, rows[index])]);
  const heading = (column) =>
    html("th", { scope: "col", class: column.class }, column.title, html("small", {}, column.unit));
  const shared = [
    { title: "User" },
    { title: "Angle" },
    truth && { title: "True CFO", unit: unitName },
  ].filter(Boolean);
  const blanks = () => shared.slice(1).map(() => html("td"));
  const line = (user, index) =>
    html(
      "tr",
      { "data-index": index, class: classes(index === chosen && "chosen"), click: () => choose(index) },
      html("th", { scope: "row", class: "name", title: user.user_id }, user.user_id),
      html("td", { class: "dim" }, user.aoa_deg === null ? "–" : `${fixed(user.aoa_deg, 0)}°`),
      truth && html("td", {}, signed(truth.cfo[index] * unit, decimals)),
      perMethod(({ tone }, { [index]: row }) =>
        row.cfo === null
          ? html("td", { class: "status failed", colspan: columns.length }, row.status)
          : columns.map((column) => html("td", { class: classes(tone, column.class) }, column.show(row))),
      ),
    );
  const titles = perMethod(({ method, tone }) =>
    html("th", { scope: "colgroup", colspan: columns.length, class: `method ${tone}` }, method),
  );
  const totals = perMethod((_, all) =>
    columns.map((column) => html("td", { class: column.class }, column.total?.(all))),
  );
  fill(
    byId("table"),
    html(
      "thead",
      {},
      html("tr", {}, html("td"), blanks(), titles),
      html(
        "tr",
        {},
        shared.map(heading),
        perMethod(() => columns.map(heading)),
      ),
    ),
    html("tbody", {}, users.map(line)),
    truth && html("tfoot", {}, html("tr", {}, html("th", { scope: "row" }, "All"), blanks(), totals)),
  );
  byId("table-note").textContent = [
    truth && `The last row has the RMS error${truth.symbols ? " and the mean SER" : ""} of the users found.`,
    decoded ? "SINR is measured on the data." : "SINR is predicted from the pilots.",
    slot && "A CRC may pass only once other users are cancelled; all else is from before that.",
    decoded &&
      methods.some(({ method }) => method === "joint") &&
      "Method joint refines its CFO over the data blocks.",
  ]
    .filter(Boolean)
    .join(" ");
  markOverflow();
}

export function markOverflow() {
  const frame = byId("table").parentElement;
  byId("table-more").hidden = frame.scrollWidth <= frame.clientWidth;
}

/** Add, in `unit`: the 2σ `margin`, the `offset` that the bar shows and, against the truth, `square` and `ser`. */
function scored(user, index, truth, unit) {
  if (user.cfo === null) return user;
  const offset = (user.cfo - (truth?.cfo[index] ?? 0)) * unit;
  return {
    ...user,
    cfo: user.cfo * unit,
    margin: 2 * user.cfo_std * unit,
    offset,
    square: offset ** 2,
    ser: truth?.symbols && user.symbols && symbolErrorRate(user.symbols.values, truth.symbols[index]),
  };
}

function symbolErrorRate(decided, sent) {
  let errors = 0;
  for (let at = 0; at < decided.length; at += 2) {
    errors += Math.hypot(decided[at] - sent[at], decided[at + 1] - sent[at + 1]) > 1e-3;
  }
  return errors / (decided.length / 2);
}

function cfoText({ cfo, cfo_std: deviation, margin }, decimals) {
  // Rounded up, so that a small margin never reads as none.
  const shown = deviation === null ? null : Math.ceil(margin * 10 ** decimals) / 10 ** decimals;
  return [signed(cfo, decimals), html("span", { class: "dim" }, ` ± ${fixed(shown, decimals)}`)];
}

function errorBar({ offset, margin }, reach) {
  const [low, middle, high] = [offset - margin, offset, offset + margin].map(
    (value) => BAR * (1 + value / reach),
  );
  return svg(
    "svg",
    { width: 2 * BAR, height: 16, role: "img" },
    svg("title", {}, `${offset.toPrecision(2)} ± ${margin.toPrecision(2)}`),
    svg("line", { class: "zero", x1: BAR, x2: BAR, y1: -4, y2: 20 }),
    svg("path", { d: `M${low} 4v8M${low} 8H${high}M${high} 4v8` }),
    svg("circle", { cx: middle, cy: 8, r: 2.5 }),
  );
}

function mean(values) {
  const known = values.filter(Number.isFinite);
  return known.reduce((sum, value) => sum + value, 0) / known.length;
}

const median = (values) => values.sort((one, other) => one - other)[Math.floor(values.length / 2)];
