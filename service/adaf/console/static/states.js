// What the output shows: nothing yet, progress, a problem or results.

import { Problem } from "./api.js";
import { byId, fill, html } from "./dom.js";

const output = byId("output");
const HEADINGS = { unauthorized: "This server needs an API key", unreachable: "No answer from the server" };
const LAYOUT = "The layout fields, under Samples, state it.";
const ADVICE = {
  unauthorized: "Enter the key at the top of the page.",
  several_arrays: "Use the Array field, under Samples.",
  unknown_format: LAYOUT,
  ambiguous_layout: LAYOUT,
  wrong_shape: "Check that the capture's own cell is chosen, and the layout fields under Samples.",
};

export const state = () => output.dataset.state;

export function showState(name, progress = "") {
  output.dataset.state = name;
  byId("progress").textContent = progress;
  byId("results").setAttribute("aria-busy", name === "loading");
  if (name === "loading") return;
  // Old numbers must not stand under a new error.
  for (const id of ["empty", "error", "results"]) byId(id).hidden = id !== name;
}

export function showProblem(problem) {
  const known = problem instanceof Problem;
  if (!known) reportError(problem);
  const { code = "page_fault", message, requestId } = known ? problem : { message: String(problem) };
  showState("error");
  fill(
    byId("error"),
    html("h2", {}, HEADINGS[code] ?? "No result"),
    html("p", {}, message),
    code in ADVICE && html("p", {}, ADVICE[code]),
    html("p", { class: "note" }, html("code", {}, code), requestId && ` · request ${requestId}`),
  );
  if (code === "unauthorized") byId("key").focus();
  else if (code in ADVICE) byId("layout").open = true;
}

/** On a phone the output is below the form. */
export function revealOutput() {
  const { top } = output.getBoundingClientRect();
  if (top > innerHeight / 2) output.scrollIntoView();
}

export function markStale(stale) {
  const hint = byId("hint");
  hint.dataset.usual ??= hint.textContent;
  hint.textContent = stale ? "Settings changed: run again." : hint.dataset.usual;
  hint.classList.toggle("stale", stale);
}
