// Lays out one run's results, and keeps the plots on the chosen user.

import { drawBeam, drawSpectrum } from "./angles.js";
import { drawConstellations } from "./constellations.js";
import { drawCost } from "./cost.js";
import { byId, classes, fill, html } from "./dom.js";
import { count, fixed } from "./format.js";
import { drawTable, markOverflow } from "./table.js";

const TONES = ["first", "second"];
const MODULATIONS = { qpsk: "QPSK", "16qam": "16-QAM", "64qam": "64-QAM", "256qam": "256-QAM" };

// The run, with `methods` (inspections, each with its `tone`), `users`, the `chosen` index and `choose`.
let view = null;

export function showResults({ settings, cell, truth, inspections }) {
  const { users } = inspections[0];
  const before = users.findIndex((user) => user.user_id === view?.users[view.chosen].user_id);
  view = {
    settings,
    truth,
    users,
    choose,
    // A cell file may leave out what the API has defaults for.
    cell: { modulation: "16qam", subcarrier_spacing_hz: 15000, ...cell },
    methods: inspections.map((inspection, index) => ({ ...inspection, tone: TONES[index] })),
    chosen: before < 0 ? Math.floor(users.length / 2) : before,
  };
  drawSummary();
  drawWarnings();
  drawUsers();
  drawTable(view, byId("in-hertz").checked);
  drawConstellations(view);
  choose(view.chosen);
}

function choose(index) {
  view.chosen = index;
  byId("users").querySelectorAll("input")[index].checked = true;
  for (const name of document.querySelectorAll("[data-user]")) name.textContent = view.users[index].user_id;
  for (const part of document.querySelectorAll("[data-index]")) {
    part.classList.toggle("chosen", Number(part.dataset.index) === index);
  }
  drawCharts();
}

function drawCharts() {
  if (!view || byId("results").hidden) return;
  drawSpectrum(view);
  drawBeam(view, byId("beam-zoom").checked);
  drawCost(view, byId("cost-zoom").checked);
  markOverflow();
}

function drawSummary() {
  const {
    settings,
    cell,
    users,
    methods: [{ cell_version: version, num_blocks: blocks }],
  } = view;
  const { kind, name } = settings.cell;
  const snr = settings.simulation?.snr_db;
  const facts = [
    settings.capture?.file.name ??
      `simulated ${snr === null ? "with no noise" : `at ${fixed(snr, snr % 1 ? 1 : 0)} dB`}`,
    settings.seed !== undefined && `seed ${settings.seed}`,
    count(users.length, "user"),
    count(cell.num_antennas, "antenna"),
    count(cell.num_subcarriers, "subcarrier"),
    count(blocks, "block"),
    MODULATIONS[cell.modulation],
  ];
  const title = { preset: `Preset ${name}`, stored: `Cell ${name}, version ${version}`, file: name }[kind];
  fill(
    byId("summary"),
    html("b", {}, title),
    facts.filter(Boolean).map((fact) => [" · ", html("span", {}, fact)]),
  );
}

function drawWarnings() {
  const notices = new Map();
  for (const { method, tone, warnings } of view.methods) {
    for (const { code, detail } of warnings) {
      const key = `${code} ${detail}`;
      if (!notices.has(key)) notices.set(key, { code, detail, sources: [] });
      notices.get(key).sources.push(html("span", { class: `method ${tone}` }, `${method}: `));
    }
  }
  // A warning that both methods give is about the samples, and names neither.
  const item = ({ code, detail, sources }) =>
    html(
      "li",
      { class: "notice" },
      sources.length < view.methods.length && sources,
      html("code", {}, code),
      ` ${detail}`,
    );
  const missed = view.methods[0].users.filter((user) => user.status === "not_detected").length;
  const advice =
    "Most users were not found. If they were sending, check that this is the capture's own cell. " +
    "A preset's pilots depend on its seed.";
  fill(
    byId("warnings"),
    [...notices.values()].map(item),
    2 * missed > view.users.length && view.settings.capture && html("li", { class: "notice" }, advice),
  );
}

function drawUsers() {
  const choice = ({ user_id: id }, index) => {
    const failed = view.methods.every((method) => method.users[index].status !== "ok");
    const input = html("input", { type: "radio", name: "user", change: () => choose(index) });
    return html("label", { class: classes(failed && "failed"), title: id }, input, id);
  };
  fill(byId("users"), view.users.map(choice));
}

for (const id of ["beam-zoom", "cost-zoom"]) byId(id).addEventListener("change", drawCharts);
byId("in-hertz").addEventListener("change", ({ target }) => drawTable(view, target.checked));

let width = 0;
new ResizeObserver(([{ contentRect }]) => {
  if (contentRect.width !== width) requestAnimationFrame(drawCharts);
  width = contentRect.width;
}).observe(byId("output"));
