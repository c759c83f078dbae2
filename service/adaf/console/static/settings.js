// Reads the settings form, and shows the fields that apply.

import { Problem } from "./api.js";
import { chosenCell } from "./cells.js";
import { byId } from "./dom.js";
import { PRESETS } from "./presets.js";

export const form = byId("controls");
const fields = form.elements;
let capture = null;
let filled = null;

export function useCapture(file) {
  capture = file;
  fields.source.value = "capture";
  byId("capture-name").textContent = file.name;
}

export function showFields() {
  const { kind, name, slot } = chosenCell();
  fillIn((kind === "preset" && PRESETS[name].fields) || null);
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
}

/** Show what a newly chosen preset sets, and take back what the last one did. */
function fillIn(values) {
  if (values === filled) return;
  for (const name in filled) fields[name].value = fields[name].defaultValue;
  filled = values;
  for (const name in values) fields[name].value = values[name];
  if (Object.keys(values ?? {}).some((name) => fields[name].closest("#impairments")))
    byId("impairments").open = true;
}

const text = (name) => (fields[name].disabled ? undefined : fields[name].value.trim() || undefined);
const number = (name) => text(name) && Number(text(name));

/** `options` and `impairments` are in the API's own names. */
export function readSettings() {
  const simulated = fields.source.value === "simulate";
  if (!simulated && !capture)
    throw new Problem("missing_field", "no capture has been chosen; drop one on the page");
  return {
    cell: chosenCell(),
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
  for (const { name, dataset } of form.querySelectorAll("[data-scenario]")) {
    const values = text(name)
      ?.split(/[\s,]+/)
      .filter(Boolean)
      .map(Number);
    impairments[dataset.scenario || name] = values?.length === 1 ? values[0] : values;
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
    if (last < first)
      throw new Problem("invalid_value", `the antennas to skip hold ${range}; expected a rising range`);
    return Array.from({ length: last - first + 1 }, (_, step) => first + step);
  });
}
