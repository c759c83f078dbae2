// Lays out one run's results, and keeps the plots on the chosen user.

import { drawBeam, drawSpectrum } from "./angles.js";
import { asText } from "./changes.js";
import { drawConstellations } from "./constellations.js";
import { drawCost } from "./cost.js";
import { byId, classes, fill, html } from "./dom.js";
import { showFolds } from "./fields.js";
import { count, fixed } from "./format.js";
import { drawFrame } from "./frame.js";
import { drawTable, markOverflow } from "./table.js";
import { drawTraces } from "./traces.js";
import { compare, concerns, hasFailed, sendersOf, verdictOf } from "./verdict.js";
import { drawWarnings } from "./warnings.js";

const TONES = ["first", "second"];
const MODULATIONS = {
  "pi/2-bpsk": "π/2-BPSK",
  qpsk: "QPSK",
  "16qam": "16-QAM",
  "64qam": "64-QAM",
  "256qam": "256-QAM",
};

// The run, with `methods` (inspections, each with its `tone`), `users`, the `chosen` index and `choose`.
// It is `decoded` if the frame holds data. Of two methods, one may have a `lead`. A layer has its `grant`.
let view = null;

/** Returns what is `said` of the outcome, and whether that or the warnings are `news`. */
export function showResults({ settings, described, truth, inspections }) {
  const { users } = inspections[0];
  for (const user of users)
    user.grant = described.slot?.users.find((grant) => grant.user_id === user.grant_id);
  const [lastId, lastOutcome] = [view?.users[view.chosen].user_id, outcome()];
  view = {
    settings,
    described,
    truth,
    users,
    choose,
    decoded: users.some((user) => user.grid.values.some((tile) => tile > 1)),
    methods: inspections.map((inspection, index) => ({ ...inspection, tone: TONES[index] })),
  };
  view.lead = inspections.length > 1 && compare(view);
  view.chosen = firstToSee(lastId);
  for (const panel of document.querySelectorAll("[data-decoded]")) panel.hidden = !view.decoded;
  drawVerdict();
  drawSummary();
  drawWarnings(view);
  showFolds();
  drawUsers();
  drawTable(view, byId("in-hertz").checked);
  drawConstellations(view);
  choose(view.chosen);
  return { said: byId("verdict").innerText, news: outcome() !== lastOutcome };
}

const outcome = () =>
  view && JSON.stringify([view.users.map((_, index) => failedAt(index)), byId("warnings").textContent]);
const failedAt = (index) => view.methods.some((method) => hasFailed(method.users[index]));

/** A user who failed, or else one that a warning names. Among several, the one that was being looked at. */
function firstToSee(lastId) {
  const all = [...view.users.keys()];
  const warned = (index) =>
    view.methods.some(({ warnings }) => warnings.some((warning) => concerns(warning, view.users[index])));
  const candidates = [all.filter(failedAt), all.filter(warned), all].find((some) => some.length);
  const usual = candidates.length === all.length && !failedAt(0) ? Math.floor(all.length / 2) : candidates[0];
  return candidates.find((index) => view.users[index].user_id === lastId) ?? usual;
}

function drawVerdict() {
  const { methods, lead } = view;
  const name = ({ method, tone }) => html("span", { class: `method ${tone}` }, method);
  const line = (method) => {
    const { text, grade } = verdictOf(method, view);
    return html("p", { class: grade }, methods.length > 1 && [name(method), ": "], text);
  };
  fill(
    byId("verdict"),
    methods.map(line),
    methods.length > 1 &&
      html(
        "p",
        { class: "lead" },
        lead ? [name(lead.better), ` did better: ${lead.why}.`] : "Neither did clearly better.",
      ),
  );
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
  const facts = [
    settings.capture?.file.name ??
      `simulated ${snr === null ? "with no noise" : `at ${fixed(snr, snr % 1 ? 1 : 0)} dB`}`,
    settings.seed !== undefined && `seed ${settings.seed}`,
    count(sendersOf(users).length, "user"),
    count(antennas, "antenna"),
    count(size, "subcarrier"),
    count(blocks, "block"),
    [...new Set(users.map((user) => MODULATIONS[user.modulation]))].join(", "),
    ...settings.changes.map(({ field, value }) => `${field} changed to ${asText(value)}`),
  ];
  const stored =
    version === null ? `A copy of cell ${name}, without its training` : `Cell ${name}, version ${version}`;
  const title = { preset: `Preset ${name}`, stored, file: name }[kind];
  fill(
    byId("summary"),
    html("b", {}, title),
    facts.filter(Boolean).map((fact) => [" · ", html("span", {}, fact)]),
  );
}

function drawUsers() {
  const choice = ({ user_id: id }, index) => {
    const input = html("input", { type: "radio", name: "user", change: () => choose(index) });
    return html("label", { class: classes(failedAt(index) && "failed"), title: id }, input, id);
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
