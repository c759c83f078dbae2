// One run: gets a cell and samples, and has each method inspect them. It stores nothing.

import { Problem, call } from "./api.js";
import { simulate } from "./simulation.js";
import { Tensor } from "./tensors.js";

// Far past the server's default limit, and about where a browser's tab runs out of memory.
const LARGEST_FILE = 2 ** 30;

/** Returns {settings, truth, inspections}. `truth` is null for a capture. */
export async function measure(settings, signal, say) {
  const { cell: chosen, simulation, capture, methods, options } = settings;
  let made = null;
  // A preset's pilots come from its seed, so even a capture needs the preset made.
  if (simulation || chosen.kind === "preset") {
    say("Simulating…");
    made = await simulate(settings, signal);
  }
  const request = {
    ...(chosen.kind === "stored"
      ? { cell_id: chosen.name }
      : (made?.described ?? { cell_file: chosen.file })),
    ...(capture ? { file: { ...capture.options, ...(await upload(capture.file)) } } : made.samples),
    ...options,
  };
  say(`Running ${methods.join(" and ")}${capture ? ` on ${capture.file.name}` : ""}…`);
  const inspections = await Promise.all(
    methods.map((method) => call("inspect", { ...request, method }, signal)),
  );
  const [first] = inspections;
  if (
    inspections.some((other) => other.cell_version !== first.cell_version) ||
    (simulation && JSON.stringify(made.ids) !== JSON.stringify(first.users.map((user) => user.user_id)))
  ) {
    throw new Problem("cell_changed", "the stored cell was changed during the run; run again");
  }
  return { settings, truth: simulation ? made.truth : null, inspections };
}

/** Returns a file as the API takes it. */
export async function upload(file) {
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
  return { name: file.name, content: new Tensor("uint8", [bytes.byteLength], new Uint8Array(bytes)) };
}
