// Joins the form, the server and the results.

import { Problem } from "./api.js";
import { listCells, openCell } from "./cells.js";
import { watchFiles } from "./files.js";
import { measure } from "./measure.js";
import { showResults } from "./results.js";
import { checkServer, watchKey } from "./server.js";
import { form, readSettings, showFields, useCapture } from "./settings.js";
import { markStale, revealOutput, showProblem, showState, state } from "./states.js";

let running = new AbortController();

/** Do `work`, in place of any that is under way, and show how it ends. */
async function attempt(work) {
  running.abort();
  const { signal } = (running = new AbortController());
  try {
    await work(signal);
  } catch (problem) {
    if (signal.aborted) return;
    showProblem(problem);
    checkServer();
    if (problem.code !== "unauthorized") revealOutput();
  }
}

async function run(signal) {
  markStale(false);
  // At once, because reading a large file takes a while, and the last outcome must not stand meanwhile.
  showState("loading", "Preparing…");
  const measured = await measure(
    readSettings(),
    signal,
    (text) => signal.aborted || showState("loading", text),
  );
  if (signal.aborted) return;
  showState("results", "Results are ready.");
  showResults(measured);
  revealOutput();
}

async function takeFiles({ cells, captures }, signal) {
  if (cells.length > 1 || captures.length > 1) {
    throw new Problem(
      "linked_file",
      "several files came; expected one capture. `adaf detect` reads SigMF pairs and one file per antenna",
    );
  }
  if (captures.length) useCapture(captures[0]);
  try {
    if (cells.length) await openCell(cells[0]);
  } finally {
    showFields();
  }
  if (captures.length && form.reportValidity()) await run(signal);
  else showState("empty");
}

async function connect() {
  await listCells();
  if (state() !== "results") showState("empty");
}

form.addEventListener("submit", (event) => {
  event.preventDefault();
  attempt(run);
});
form.addEventListener("input", () => {
  showFields();
  markStale(state() === "results" || state() === "loading");
});
// A fault in a folded field could not be pointed at.
form.addEventListener("invalid", ({ target }) => target.closest("details")?.setAttribute("open", ""), true);
// Cells are usually made in another window. A failure here shows in the menu.
addEventListener("focus", () => listCells().catch(() => {}));
watchFiles((files) => attempt((signal) => takeFiles(files, signal)));
watchKey(() => attempt(connect));
showFields();
checkServer();
listCells().catch((problem) => state() === "empty" && showProblem(problem));
