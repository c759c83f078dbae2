// The table: a row for each user and method.

import { byId, classes, fill, html, svg } from "./dom.js";
import { decimalsFor, fixed, percent, roundUp, shortened, signed } from "./format.js";
import { errorCounts, mean, uciOf } from "./scores.js";
import { hasFailed, sendersOf } from "./verdict.js";

const BAR = 30;
const MOST_BITS = 16;
const STAGES = { one_pass: "one pass", decision_directed: "decision-directed" };

export function drawTable(view, inHertz) {
  const { decoded, truth, methods, users, lead, chosen, choose } = view;
  const unit = inHertz ? methods[0].subcarrier_spacing_hz : 1;
  const unitName = inHertz ? "Hz" : "spacings";
  const rows = methods.map((method) => method.users.map((user) => scored(user, method, truth, unit)));
  const found = rows.flat().filter((row) => row.cfo !== null);
  const decimals = decimalsFor(median(found.map((row) => row.margin).filter(Boolean)) ?? 0.01 * unit);
  const reach = roundUp(Math.max(...found.map((row) => Math.abs(row.offset) + row.margin), 1e-6 * unit));
  const span = Number(reach.toPrecision(1));
  const any = (name) => rows.flat().some((row) => (row[name] ?? null) !== null);
  const figure = (name, title, unit, digits) =>
    any(name) && { title, unit, show: (row) => fixed(row[name], digits) };
  const shared = [
    any("aoa_deg") && { title: "Angle", unit: "°", class: "dim", show: (user) => fixed(user.aoa_deg, 0) },
    truth && {
      title: "True CFO",
      unit: unitName,
      show: (_, index) => signed(truth.cfo[index] * unit, decimals),
    },
  ].filter(Boolean);
  const columns = [
    methods.length > 1 && {
      title: "Method",
      class: "status method",
      show: (row) => row.method,
      total: (_, method) => [
        method.method,
        lead?.better === method && html("b", { class: "better" }, "better"),
      ],
    },
    {
      title: "Result",
      class: "status",
      show: result,
      total: (all) => `${sendersOf(all).filter((row) => !hasFailed(row)).length} of ${sendersOf(all).length}`,
    },
    figure("sinr_db", "SINR", "dB", 1),
    figure("required_sinr_db", "MCS needs", "dB", 1),
    any("evm") && { title: "EVM", unit: "%", show: (row) => percent(row.evm, 1) },
    any("ser") && {
      title: "SER",
      unit: "%",
      show: (row) => percent(row.ser, 2),
      total: (all) => percent(mean(all.map((row) => row.ser)), 2),
    },
    { title: "CFO ± 2σ", unit: unitName, show: (row) => (row.cfo === null ? "–" : cfoText(row, decimals)) },
    truth &&
      found.length && {
        title: "Error ± 2σ",
        unit: `−${span} … ${span}`,
        class: "bar",
        show: (row) => (row.cfo === null ? "–" : errorBar(row, reach)),
        total: (all) => fixed(Math.sqrt(mean(all.map((row) => row.offset ** 2))), decimals + 1),
      },
    figure("doppler_spread_hz", "Doppler", "spread, Hz", 0),
    figure("phase_noise_deg", "Phase noise", "° a block", 1),
    users.some((user) => uciOf(user).length) && { title: "UCI", class: "status", show: uciText },
    any("stage") && {
      title: "Stage",
      class: "status dim wraps",
      show: ({ stage }) => STAGES[stage] ?? stage ?? "–",
    },
  ].filter(Boolean);

  const heading = (column) =>
    html(
      "th",
      { scope: "col", class: column.class },
      column.title,
      column.unit && html("small", {}, column.unit),
    );
  const across = { rowspan: methods.length };
  const group = (user, index) =>
    html(
      "tbody",
      { "data-index": index, class: classes(index === chosen && "chosen"), click: () => choose(index) },
      methods.map(({ tone }, at) =>
        html(
          "tr",
          { class: tone },
          !at &&
            html("th", { ...across, scope: "rowgroup", class: "name", title: user.user_id }, user.user_id),
          !at &&
            shared.map((column) => html("td", { ...across, class: column.class }, column.show(user, index))),
          columns.map((column) => html("td", { class: column.class }, column.show(rows[at][index]))),
        ),
      ),
    );
  const totals = (method, at) =>
    html(
      "tr",
      { class: method.tone },
      !at && html("th", { ...across, scope: "rowgroup", class: "name" }, "All"),
      !at && shared.map(() => html("td", across)),
      columns.map((column) => html("td", { class: column.class }, column.total?.(rows[at], method))),
    );
  fill(
    byId("table"),
    html("thead", {}, html("tr", {}, [{ title: "User", class: "name" }, ...shared, ...columns].map(heading))),
    users.map(group),
    (truth || methods.length > 1) && html("tfoot", {}, methods.map(totals)),
  );
  byId("table-note").textContent = [
    truth && `“All” has the RMS error${any("ser") ? " and the mean SER" : ""} of the users found.`,
    decoded ? "SINR is measured on the data." : "SINR is predicted from the pilots.",
    any("phase_noise_deg") && "Phase noise is 0 where the noise hides it.",
  ]
    .filter(Boolean)
    .join(" ");
  markOverflow();
}

function result(row) {
  const plain = row.status !== "ok" || row.grant_id === null;
  const what = row.crc_ok === null ? "UCI" : "CRC";
  const [name, text] = hasFailed(row)
    ? ["failed", `${what} failed`]
    : [plain ? "" : "passed", `${what} passed`];
  // A long status may break after each of its words.
  const status = row.status.split(/(?<=_)/).map((word) => [word, html("wbr")]);
  return plain ? html("span", { class: `${name} wraps` }, status) : html("span", { class: name }, text);
}

function uciText(row) {
  const part = ([name, bits]) =>
    bits
      ? html(
          "div",
          { title: bits.join("") },
          `${name} `,
          html("code", {}, shortened(bits.join(""), MOST_BITS)),
        )
      : html("div", { class: "failed" }, `${name} lost`);
  return uciOf(row).length ? uciOf(row).map(part) : "–";
}

export function markOverflow() {
  const frame = byId("table").parentElement;
  byId("table-more").hidden = frame.scrollWidth <= frame.clientWidth;
}

/** Add the `method`, and in `unit` the 2σ `margin`. Against the truth, add the `offset` and the `ser`. */
function scored(user, method, truth, unit) {
  if (user.cfo === null) return { ...user, method: method.method };
  const { wrong, sent } = errorCounts([user], method, truth);
  return {
    ...user,
    method: method.method,
    cfo: user.cfo * unit,
    margin: 2 * user.cfo_std * unit,
    offset: (user.cfo - truth?.cfo[method.users.indexOf(user)]) * unit,
    ser: sent ? wrong / sent : null,
  };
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

const median = (values) => values.sort((one, other) => one - other)[Math.floor(values.length / 2)];
