// Lays out one run's results, and keeps the plots on the chosen user.

import { drawBeam, drawSpectrum } from "./angles.js";
import { drawConstellations } from "./constellations.js";
import { drawCost } from "./cost.js";
import { byId, classes, fill, html } from "./dom.js";
import { count, fixed } from "./format.js";
import { drawFrame } from "./frame.js";
import { drawTable, markOverflow } from "./table.js";
import { drawTraces } from "./traces.js";

const TONES = ["first", "second"];
// A longer warning is folded, so that the frame stays in sight.
const LONG = 200;
const MODULATIONS = { qpsk: "QPSK", "16qam": "16-QAM", "64qam": "64-QAM", "256qam": "256-QAM" };

// The run, with `methods` (inspections, each with its `tone`), `users`, the `chosen` index and `choose`.
// It is `decoded` if the frame holds data.
let view = null;

export function showResults({ settings, truth, inspections }) {
  const { users } = inspections[0];
  const before = users.findIndex((user) => user.user_id === view?.users[view.chosen].user_id);
  view = {
    settings,
    truth,
    users,
    choose,
    decoded: users.some((user) => user.grid.values.some((tile) => tile > 1)),
    methods: inspections.map((inspection, index) => ({ ...inspection, tone: TONES[index] })),
    chosen: before < 0 ? Math.floor(users.length / 2) : before,
  };
  for (const panel of document.querySelectorAll("[data-decoded]")) panel.hidden = !view.decoded;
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
  if (view.decoded) {
    drawFrame(view);
    drawTraces(view);
  }
  drawSpectrum(view);
  drawBeam(view, byId("beam-zoom").checked);
  drawCost(view, byId("cost-zoom").checked);
  markOverflow();
}

function drawSummary() {
  const {
    settings,
    users,
    methods: [{ cell_version: version, num_blocks: blocks, num_antennas: antennas, num_subcarriers: size }],
  } = view;
  const { kind, name } = settings.cell;
  const snr = settings.simulation?.snr_db;
  const crcs = new Map(users.filter((user) => user.grant_id).map((user) => [user.grant_id, user.crc_ok]));
  const facts = [
    settings.capture?.file.name ??
      `simulated ${snr === null ? "with no noise" : `at ${fixed(snr, snr % 1 ? 1 : 0)} dB`}`,
    settings.seed !== undefined && `seed ${settings.seed}`,
    count(new Set(users.map((user) => user.grant_id ?? user.user_id)).size, "user"),
    count(antennas, "antenna"),
    count(size, "subcarrier"),
    count(blocks, "block"),
    [...new Set(users.map((user) => MODULATIONS[user.modulation]))].join(", "),
    crcs.size && `${[...crcs.values()].filter(Boolean).length} of ${count(crcs.size, "CRC")} passed`,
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
  const item = ({ code, detail, sources }) => {
    const text = [sources.length < view.methods.length && sources, html("code", {}, code), ` ${detail}`];
    return html(
      "li",
      { class: "notice" },
      detail.length > LONG ? html("details", {}, html("summary", {}, text)) : text,
    );
  };
  const missed = view.methods[0].users.filter((user) => user.status === "not_detected").length;
  const advice =
    "Most users were not found. If they were sending, check that this is the capture's own cell, " +
    "and where it starts: under Layout, Start may be auto. " +
    "A preset's pilots depend on its seed.";
  fill(
    byId("warnings"),
    [...notices.values()].map(item),
    2 * missed > view.users.length && view.settings.capture && html("li", { class: "notice" }, advice),
  );
}

function drawUsers() {
  const choice = ({ user_id: id, crc_ok: crc }, index) => {
    const failed = view.methods.every((method) => method.users[index].status !== "ok") || crc === false;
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
