// Reads the settings form, and shows the fields that apply.

import { Problem } from "./api.js";
import { chosenCell } from "./cells.js";
import { byId } from "./dom.js";

export const form = byId("controls");
const fields = form.elements;
let capture = null;

export function useCapture(file) {
  capture = file;
  fields.source.value = "capture";
  byId("capture-name").textContent = file.name;
}

export function showFields() {
  const { kind } = chosenCell();
  // The API simulates presets and stored cells only.
  fields.source[0].disabled = kind === "file";
  if (kind === "file") fields.source.value = "capture";
  for (const part of form.querySelectorAll("[data-for]")) {
    part.hidden = !part.dataset.for.split(" ").some((use) => use === kind || use === fields.source.value);
    // A hidden field must not hold up the form with a fault that cannot be seen.
    for (const input of part.querySelectorAll("input")) input.disabled = part.hidden;
  }
}

const text = (name) => fields[name].value.trim() || undefined;
const number = (name) => (text(name) === undefined || fields[name].disabled ? undefined : Number(text(name)));

/** `options` and `file` are in the API's own names. */
export function readSettings() {
  const simulated = fields.source.value === "simulate";
  if (!simulated && !capture)
    throw new Problem("missing_field", "no capture has been chosen; drop one on the page");
  return {
    cell: chosenCell(),
    antennas: number("antennas"),
    seed: number("seed"),
    methods: [...new Set([text("method"), text("rival")])].filter(Boolean),
    options: { max_cfo: number("max_cfo"), ignore_antennas: antennaList(), ...(simulated ? {} : layout()) },
    simulation: simulated ? { snr_db: number("snr") ?? null, num_blocks: number("blocks") } : null,
    capture: simulated ? null : { file: capture, format: text("format"), array: text("array") },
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
  return (fields.ignore.value.match(/\d+(-\d+)?/g) ?? []).flatMap((range) => {
    const [first, last = first] = range.split("-").map(Number);
    if (last < first)
      throw new Problem("invalid_value", `the antennas to skip hold ${range}; expected a rising range`);
    return Array.from({ length: last - first + 1 }, (_, step) => first + step);
  });
}
