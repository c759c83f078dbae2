// The menu of cells: presets, the server's stored cells, and one read from a file.

import { Problem, call } from "./api.js";
import { byId, fill, html } from "./dom.js";
import { PRESETS } from "./presets.js";
import { soon } from "./server.js";
import { upload } from "./upload.js";

const MOST_PAGES = 10;
const menu = byId("controls").elements.cell;
let opened = null;
let listed = "";

/** Returns {kind, name, slot}, where kind is "preset", "stored" or "file". A file has what it `described`. */
export function chosenCell() {
  const [kind] = menu.value.split(":", 1);
  const name = menu.value.slice(kind.length + 1);
  const described = kind === "file" ? opened.described : undefined;
  return { kind, name, described, slot: !!(kind === "preset" ? PRESETS[name].slot : described?.slot) };
}

/** Choose what the menu once held. A file is not at hand any more. */
export function restoreCell(value) {
  if (value.startsWith("stored:"))
    fill(byId("stored-cells"), html("option", { value }, value.slice("stored:".length)));
  if ([...menu.options].some((option) => option.value === value)) menu.value = value;
}

export async function listCells() {
  const ids = [];
  try {
    for (let page = 0, query = ""; page < MOST_PAGES; page++) {
      const { cells, next_after: after } = await call(`cells?limit=1000${query}`, null, soon());
      ids.push(...cells.map((cell) => cell.cell_id));
      if (after === null) break;
      query = `&after=${encodeURIComponent(after)}`;
    }
  } catch (problem) {
    offer([], problem.code.endsWith("_key") ? "needs the API key" : "could not be listed");
    throw problem;
  }
  offer(ids, "none yet");
}

function offer(ids, otherwise) {
  // A chosen cell that has gone stays in the menu, so that a run says so and does not use another.
  const { kind, name } = chosenCell();
  if (kind === "stored" && !ids.includes(name)) ids.push(name);
  const now = JSON.stringify([ids, otherwise]);
  if (now === listed) return;
  listed = now;
  const options = ids.map((id) => html("option", { value: `stored:${id}` }, id));
  fill(byId("stored-cells"), ids.length ? options : html("option", { disabled: "" }, otherwise));
  menu.value = `${kind}:${name}`;
}

/** A bad file stays chosen too, so that a run refuses it again and does not use another cell. */
export function useCellFile(file) {
  opened = { file };
  fill(byId("file-cells"), html("option", { value: `file:${file.name}` }, file.name));
  byId("file-cells").hidden = false;
  menu.value = `file:${file.name}`;
}

/** Read the file as it is now, and have the server check it if that is new. Returns whether it was. */
export async function readCellFile(signal) {
  const [mine, input] = [opened, byId("cell-file")];
  const sent = await upload(mine.file, input);
  const bytes = sent.content.values;
  if (bytes.length === mine.bytes?.length && bytes.every((byte, at) => byte === mine.bytes[at])) return false;
  const { cell, slot } = await call("inspect/cell", sent, signal).catch((problem) => {
    throw problem.path
      ? new Problem(problem.code, problem.message, { ...problem, inputs: [input] })
      : problem;
  });
  Object.assign(mine, { bytes, described: cell ? { cell } : { slot } });
  return true;
}
