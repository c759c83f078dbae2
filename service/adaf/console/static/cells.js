// The menu of cells: presets, the server's stored cells, and one read from a file.

import { Problem, call } from "./api.js";
import { byId, fill, html } from "./dom.js";

const MOST_PAGES = 10;
const menu = byId("controls").elements.cell;
let opened = null;
let listed = "";

/** Returns {kind, name}, where kind is "preset", "stored" or "file". A file also has its `document`. */
export function chosenCell() {
  const [kind] = menu.value.split(":", 1);
  return { kind, name: menu.value.slice(kind.length + 1), document: kind === "file" ? opened : undefined };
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
  const bytes = new Uint8Array(await file.arrayBuffer());
  const encoding = { 0xff: "utf-16le", 0xfe: "utf-16be" }[bytes[0]] ?? "utf-8";
  try {
    opened = JSON.parse(new TextDecoder(encoding).decode(bytes));
  } catch (error) {
    throw new Problem("invalid_json", `${file.name} is not JSON (${error.message}); expected a cell`);
  }
  fill(byId("file-cells"), html("option", { value: `file:${file.name}` }, file.name));
  byId("file-cells").hidden = false;
  menu.value = `file:${file.name}`;
}
