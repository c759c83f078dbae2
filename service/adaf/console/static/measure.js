// One run: gets a cell and samples, and has each method inspect them. It stores nothing.

import { Problem, call } from "./api.js";
import { Tensor } from "./tensors.js";

// Far past the server's default limit, and about where a browser's tab runs out of memory.
const LARGEST_FILE = 2 ** 30;

/** Returns {settings, cell, truth, inspections}. `truth` is null for a capture. */
export async function measure(settings, signal, say) {
  const { cell: chosen, simulation, capture, methods, options, seed } = settings;
  const stored = chosen.kind === "stored";
  let made = null;
  // A preset's pilots come from its seed, so even a capture needs the preset made.
  if (simulation || chosen.kind === "preset") {
    say("Simulating…");
    const source = stored
      ? { cell_id: chosen.name }
      : { preset: chosen.name, scenario: { num_antennas: settings.antennas } };
    made = await call("simulate", { ...source, seed, ...simulation }, signal);
  }
  const cell = made?.cell ?? (stored ? await storedCell(chosen.name, signal) : chosen.document);
  const samples = capture ? { file: await upload(capture) } : { frame: made.frame };
  const request = { ...(stored ? { cell_id: chosen.name } : { cell }), ...samples, ...options };
  say(`Running ${methods.join(" and ")}${capture ? ` on ${capture.file.name}` : ""}…`);
  const inspections = await Promise.all(
    methods.map((method) => call("inspect", { ...request, method }, signal)),
  );
  const [first] = inspections;
  const ids = (users) => JSON.stringify(users.map((user) => user.user_id));
  if (
    inspections.some((other) => other.cell_version !== first.cell_version) ||
    ids(cell.users) !== ids(first.users)
  ) {
    throw new Problem("cell_changed", "the stored cell was changed during the run; run again");
  }
  return { settings, cell, truth: simulation ? made.truth : null, inspections };
}

const storedCell = (id, signal) => call(`cells/${encodeURIComponent(id)}`, null, signal);

async function upload({ file, format, array }) {
  if (file.size > LARGEST_FILE) {
    throw new Problem(
      "too_large",
      `${file.name} is over 1 GiB; \`adaf detect\` reads long recordings a frame at a time`,
    );
  }
  const bytes = await file.arrayBuffer().catch(() => {
    throw new Problem(
      "unreadable_file",
      `${file.name} is a folder, or has changed since it was chosen; choose it again`,
    );
  });
  return {
    name: file.name,
    format,
    array,
    content: new Tensor("uint8", [bytes.byteLength], new Uint8Array(bytes)),
  };
}
