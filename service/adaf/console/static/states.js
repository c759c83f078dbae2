// What the output shows: nothing yet, progress, a note, a problem or results.

import { Problem } from "./api.js";
import { byId, fill, html } from "./dom.js";
import { blame, labelOf, markFields, visitField } from "./fields.js";
import { refuseKey } from "./server.js";

const output = byId("output");
const KEY_REFUSALS = {
  missing_key: "This server needs an API key",
  wrong_key: "The server refused this API key",
};
const HEADINGS = {
  ...KEY_REFUSALS,
  unreachable: "The server cannot be reached",
  no_answer: "The server is not answering",
  cut_off: "The run was cut off",
};
const ADVICE = { wrong_shape: "Check that the capture's own cell is chosen, or drop its cell file now." };
let shown = null;

export const state = () => output.dataset.state;
export const shownProblem = () => (state() === "error" ? shown : null);
export const isKeyProblem = (problem) => problem?.code in KEY_REFUSALS;

export function showState(name, progress = "") {
  output.dataset.state = name;
  byId("progress").textContent = progress;
  byId("cancel").hidden = name !== "loading";
  byId("results").setAttribute("aria-busy", name === "loading");
  refuseKey();
  if (name === "loading") return;
  // Old numbers must not stand under a new error, nor old marks on the form.
  for (const id of ["empty", "note", "error", "results"]) byId(id).hidden = id !== name;
  markFields([]);
}

export function showNote(heading, text) {
  showState("note");
  fill(byId("note"), html("h2", {}, heading), html("p", {}, text));
}

/** Tell a run that is under way of the server's `outage`, or that there is none. */
export function showOutage(outage) {
  byId("outage").textContent = outage ? `${HEADINGS[outage.code] ?? "The server is not ready"}.` : "";
}

export function showProblem(problem) {
  const known = problem instanceof Problem;
  if (!known) reportError(problem);
  shown = known ? problem : new Problem("page_fault", String(problem));
  const { code, requestId, path } = shown;
  const { text, inputs } = blame(shown);
  const captured = path === "inspect" && byId("controls").elements.source.value === "capture";
  showState("error");
  fill(
    byId("error"),
    html("h2", {}, HEADINGS[code] ?? "No result"),
    html("p", { id: "error-text" }, text),
    captured && code in ADVICE && html("p", {}, ADVICE[code]),
    inputs.length && html("p", { class: "cures" }, inputs.map(fieldButton)),
    path && html("p", { class: "note" }, html("code", {}, code), requestId && ` · request ${requestId}`),
  );
  markFields(inputs, "invalid");
  if (isKeyProblem(shown)) refuseKey(`${KEY_REFUSALS[code]}.`);
}

function fieldButton(input) {
  const [text, click] =
    input.type === "file"
      ? ["Choose the file again", () => input.click()]
      : [`Go to ${labelOf(input)}`, () => visitField(input)];
  return html("button", { type: "button", click }, text);
}

/** On a phone the output is below the form. Its head may also have scrolled away, which matters for `news`. */
export function revealOutput(news) {
  const { top } = output.getBoundingClientRect();
  if (top > innerHeight / 2 || (news && top < 0)) output.scrollIntoView();
}

export function markStale(stale) {
  const hint = byId("hint");
  hint.dataset.usual ??= hint.textContent;
  hint.textContent = stale ? "Settings changed: run again." : hint.dataset.usual;
  hint.classList.toggle("stale", stale);
}
