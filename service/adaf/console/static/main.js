// Joins the form, the server and the results.

import { Problem } from "./api.js";
import { chosenCell, listCells, readCellFile, useCellFile } from "./cells.js";
import { byId } from "./dom.js";
import { unmark } from "./fields.js";
import { watchFiles } from "./files.js";
import { measure } from "./measure.js";
import { showResults } from "./results.js";
import { checkServer, watchKey, watchServer } from "./server.js";
import {
  form,
  hasCapture,
  readSettings,
  restoreSettings,
  saveSettings,
  showFields,
  useCapture,
  useCell,
} from "./settings.js";
import {
  isKeyProblem,
  markStale,
  revealOutput,
  showNote,
  showOutage,
  showProblem,
  showState,
  shownProblem,
  state,
} from "./states.js";

let running = new AbortController();

/** Do `work`, in place of any that is under way, and show how it ends. */
async function attempt(work) {
  running.abort();
  const { signal } = (running = new AbortController());
  try {
    await work(signal);
  } catch (caught) {
    const problem = signal.aborted ? null : await explained(caught);
    if (signal.aborted) return;
    showProblem(problem);
    if (!isKeyProblem(problem)) revealOutput(true);
  }
}

/** A request may fail because the server has, or by itself. The masthead must tell the same story. */
async function explained(problem) {
  const checked = checkServer();
  if (problem.code !== "unreachable") return problem;
  const causes = "It may have restarted, or the request was past a limit on its size or its time.";
  return (await checked) ?? new Problem("cut_off", `${problem.message} The server answers now. ${causes}`);
}

async function readCell(signal) {
  // At once, because reading a large file takes a while, and the last outcome must not stand meanwhile.
  showState("loading", "Preparing…");
  markStale(false);
  if (chosenCell().kind === "file" && (await readCellFile(signal))) useCell();
  signal.throwIfAborted();
}

async function run(signal) {
  await readCell(signal);
  const measured = await measure(
    readSettings(),
    signal,
    (text) => signal.aborted || showState("loading", text),
  );
  if (signal.aborted) return;
  showState("results");
  const { said, news } = showResults(measured);
  byId("progress").textContent = said;
  revealOutput(news);
}

async function takeFiles({ cells, captures }, signal) {
  if (cells.length > 1 || captures.length > 1) {
    throw new Problem(
      "linked_file",
      "Several files came; expected one capture, one cell file, or one of each. " +
        "`adaf detect` reads SigMF pairs and one file per antenna.",
    );
  }
  // Both are chosen before anything is awaited, so that a file that comes meanwhile finds them.
  const laidOut = captures.length && useCapture(captures[0]);
  if (cells.length) {
    useCellFile(cells[0]);
    useCell();
  }
  showState("loading", "Preparing…");
  await laidOut;
  signal.throwIfAborted();
  if (hasCapture()) return run(signal);
  await readCell(signal);
  showNote(`${cells[0].name} is ready`, "Now drop its capture on this page, or choose it under Samples.");
}

function cancel() {
  if (state() !== "loading") return;
  running.abort();
  showNote("The run was cancelled", "Press Run to begin again.");
  byId("run").focus();
  checkServer().then((outage) => outage && state() === "note" && showProblem(outage));
}

/** Keep the output in step with the masthead. Results, and a refusal of the settings, still stand. */
function followServer(outage, before) {
  showOutage(outage);
  const shown = shownProblem();
  const wasOutage = shown && [before?.code, "unreachable", "no_answer"].includes(shown.code);
  if (!outage) {
    if (wasOutage) showNote("The server is back", "Press Run to go on.");
    relist();
  } else if (wasOutage || isKeyProblem(shown) || ["empty", "note"].includes(state())) showProblem(outage);
}

/** An outage shows by way of the masthead, and any other failure in the menu. */
const relist = () =>
  listCells().catch(
    (problem) => isKeyProblem(problem) && ["empty", "note"].includes(state()) && showProblem(problem),
  );

async function connect(signal) {
  await listCells();
  if (!signal.aborted && state() !== "results") showState("empty");
}

form.addEventListener("submit", (event) => {
  event.preventDefault();
  attempt(run);
});
form.addEventListener("input", ({ target }) => {
  if (target.name === "cell") useCell();
  showFields();
  unmark(target);
  markStale(state() === "results" || state() === "loading");
  saveSettings();
});
byId("cancel").addEventListener("click", cancel);
addEventListener("keydown", (event) => event.key === "Escape" && cancel());
// Cells are usually made in another window.
addEventListener("focus", () => listCells().catch(() => {}));
watchFiles((files) => attempt((signal) => takeFiles(files, signal)));
watchKey(() => attempt(connect));
restoreSettings();
watchServer(followServer);
relist();
