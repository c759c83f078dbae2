// Reads the settings form, and shows the fields that apply.

import { Problem } from "./api.js";
import { chosenCell, restoreCell } from "./cells.js";
import { dropChanges, readChanges } from "./changes.js";
import { byId } from "./dom.js";
import { checkFields, refusal, showFolds } from "./fields.js";
import { PRESETS } from "./presets.js";
import { isSameFile } from "./upload.js";

export const form = byId("controls");
const fields = form.elements;
let capture = null;
// What the chosen preset has set.
let filled = {};

export const hasCapture = () => !!capture;

/** Choose a capture at once. A layout stays only with its own file, or if it was typed ahead of the first. */
export async function useCapture(file) {
  const last = capture;
  capture = file;
  fields.source.value = "capture";
  byId("capture-name").textContent = file.name;
  if (last && !(await isSameFile(last, file))) {
    for (const input of byId("layout").querySelectorAll("input, select")) input.value = "";
  }
  showFields();
}

/** Show what a newly chosen preset sets, and take back what was set for the last cell. */
export function useCell() {
  for (const name in filled) fields[name].value = fields[name].defaultValue;
  filled = presetFields();
  for (const name in filled) {
    fields[name].value = filled[name];
    fields[name].closest("details")?.setAttribute("open", "");
  }
  dropChanges(true);
  showFields();
}

function presetFields() {
  const { kind, name } = chosenCell();
  return (kind === "preset" && PRESETS[name].fields) || {};
}

/** For Back and Reload. A browser's own restoring comes unannounced, and before the stored cells are listed. */
export function saveSettings() {
  const names = [...form.querySelectorAll("[name]")].map((input) => input.name);
  history.replaceState(Object.fromEntries(names.map((name) => [name, fields[name].value])), "");
}

export function restoreSettings() {
  const { cell = "", ...others } = history.state ?? {};
  restoreCell(cell);
  filled = presetFields();
  // The capture has gone, and its layout goes with it.
  for (const [name, value] of Object.entries(others)) {
    if (fields[name] && !fields[name].closest?.("#layout")) fields[name].value = value;
  }
  showFields();
}

export function showFields() {
  const { kind, slot } = chosenCell();
  // The API simulates presets and stored cells only.
  fields.source[0].disabled = kind === "file";
  if (kind === "file") fields.source.value = "capture";
  const uses = [kind, fields.source.value, slot ? "slot" : "frame"];
  for (const part of form.querySelectorAll("[data-for]")) {
    part.hidden = !part.dataset.for.split(" ").some((use) => uses.includes(use));
  }
  // A hidden field must not hold up the form with a fault that cannot be seen.
  for (const input of form.querySelectorAll("[data-for] :is(input, select)")) {
    input.disabled = !!input.closest("[hidden]");
  }
  showFolds();
}

const text = (name) => (fields[name].disabled ? undefined : fields[name].value.trim() || undefined);
const number = (name) => text(name) && Number(text(name));

/** `options` and `impairments` are in the API's own names. */
export function readSettings() {
  checkFields();
  const simulated = fields.source.value === "simulate";
  if (!simulated && !capture)
    throw new Problem("missing_field", "No capture has been chosen; drop one on the page.");
  return {
    cell: chosenCell(),
    changes: readChanges(),
    antennas: number("antennas"),
    seed: number("seed"),
    methods: [...new Set([text("method") ?? "joint", text("rival")])].filter(Boolean),
    options: { max_cfo: number("max_cfo"), ignore_antennas: antennaList(), ...(simulated ? {} : layout()) },
    simulation: simulated ? simulation() : null,
    capture: simulated ? null : { file: capture, options: reading() },
  };
}

const reading = () => ({ format: text("format"), array: text("array"), num_antennas: number("interleaved") });

function simulation() {
  const impairments = {};
  for (const { name, dataset } of byId("impairments").querySelectorAll("[data-simulate]")) {
    const values = text(name)
      ?.split(/[\s,]+/)
      .filter(Boolean)
      .map(Number);
    impairments[dataset.simulate] = values?.length === 1 ? values[0] : values;
  }
  return {
    snr_db: number("snr") ?? null,
    num_blocks: number("blocks"),
    impairments,
    loss: number("lost") ? { samples: number("lost"), block: number("lost_in") } : null,
  };
}

function layout() {
  return {
    start: text("start") === "auto" ? "auto" : number("start"),
    num_blocks: number("take"),
    prefix: text("prefix") && text("prefix") === "true",
    axes: text("axes"),
  };
}

function antennaList() {
  return (text("ignore")?.match(/\d+(-\d+)?/g) ?? []).flatMap((range) => {
    const [first, last = first] = range.split("-").map(Number);
    if (last < first) throw refusal(fields.ignore, "rising ranges, as in 8-15");
    return Array.from({ length: last - first + 1 }, (_, step) => first + step);
  });
}
