// One run: gets a cell and samples, and has each method inspect them. It stores nothing.

import { Problem, call } from "./api.js";
import { changed } from "./changes.js";
import { byId } from "./dom.js";
import { simulate } from "./simulation.js";
import { upload } from "./upload.js";

/** Returns {settings, described, truth, inspections}. `truth` is null for a capture. */
export async function measure(settings, signal, say) {
  const { cell: chosen, simulation, capture, methods, options, changes } = settings;
  let made = null;
  // A preset's pilots come from its seed, so even a capture needs the preset made.
  if (simulation || chosen.kind === "preset") {
    say("Simulating…");
    made = await simulate(settings, signal);
  }
  let stated = made?.described ?? chosen.described;
  if (chosen.kind === "stored") {
    const path = `cells/${encodeURIComponent(chosen.name)}`;
    stated = changes.length ? { cell: await call(path, null, signal) } : { cell_id: chosen.name };
  }
  const described = changes.length ? changed(stated, changes) : stated;
  const file = capture && { ...capture.options, ...(await upload(capture.file, byId("capture-file"))) };
  const request = {
    ...described,
    ...(file ? { file } : made.samples),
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
  return { settings, described, truth: simulation ? made.truth : null, inspections };
}
