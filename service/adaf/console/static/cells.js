// The menu of cells: presets, the server's stored cells, and one read from a file.

import { call } from "./api.js";
import { byId, fill, html } from "./dom.js";
import { upload } from "./measure.js";
import { PRESETS } from "./presets.js";

const MOST_PAGES = 10;
const menu = byId("controls").elements.cell;
let opened = null;
let listed = "";

/** Returns {kind, name, slot}, where kind is "preset", "stored" or "file". The last also has its `file`. */
export function chosenCell() {
  const [kind] = menu.value.split(":", 1);
  const name = menu.value.slice(kind.length + 1);
  return { kind, name, slot: kind === "preset" && !!PRESETS[name].slot, ...(kind === "file" && opened) };
}

export async function listCells() {
  const ids = [];
  try {
    for (let page = 0, query = ""; page < MOST_PAGES; page++) {
      const { cells, next_after: after } = await call(`cells?limit=1000${query}`);
      ids.push(...cells.map((cell) => cell.cell_id));
      if (after === null) break;
      query = `&after=${encodeURIComponent(after)}`;
    }
  } catch (problem) {
    offer([], problem.code === "unauthorized" ? "needs the API key" : "could not be listed");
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

export async function openCell(file) {
  const sent = await upload(file);
  // The server reads the file. This only chooses the fields to show; the zeros are those of UTF-16.
  const text = new TextDecoder().decode(sent.content.values).replaceAll("\0", "");
  opened = { file: sent, slot: /^[^#\n]*\bcarrier["']?\s*[:=\]]/m.test(text) };
  fill(byId("file-cells"), html("option", { value: `file:${file.name}` }, file.name));
  byId("file-cells").hidden = false;
  menu.value = `file:${file.name}`;
}
