// The form's fields as the reader knows them: by their labels, and not by the API's names.

import { Problem } from "./api.js";
import { byId } from "./dom.js";

const form = byId("controls");
// These refusals are of a file, and ask for a field that they do not begin with.
const ASKED_FOR = {
  several_arrays: ["array"],
  unknown_format: ["format"],
  mislabelled_file: ["format"],
  ambiguous_layout: ["axes", "prefix"],
  missing_field: ["interleaved"],
};

const nameOf = (input) => input.labels[0].firstChild.textContent.trim();
export const labelOf = (input) => `“${nameOf(input)}”`;
const inUse = (selector) => [...form.querySelectorAll(selector)].filter((input) => !input.disabled);

/** A refusal of what `input` holds. */
export const refusal = (input, expected) =>
  new Problem("invalid_value", `${labelOf(input)} is ${input.value || "empty"}; expected ${expected}`, {
    inputs: [input],
  });

/** Refuse the first field that breaks its own rules. The browser's bubble would not name it. */
export function checkFields() {
  const [input] = inUse("input:invalid");
  if (!input) return;
  const number = input.step === "any" ? "a number" : "a whole number";
  const expected = input.pattern
    ? input.dataset.expected
    : `${number}${input.min && ` of at least ${input.min}`}`;
  if (!input.validity.badInput) throw refusal(input, expected);
  throw new Problem("invalid_value", `${labelOf(input)} is not a number; expected ${expected}`, {
    inputs: [input],
  });
}

/** The fields that are sent to this `route`, "simulate" or "inspect", as [the API's name, input]. */
export const fieldsFor = (route) => inUse(`[data-${route}]`).map((input) => [input.dataset[route], input]);

/** Returns a problem's `text`, with labels in place of the API's names, and the `inputs` that it blames. */
export function blame({ code, message, path = "", inputs = [] }) {
  const blamed = new Set(inputs);
  let text = message;
  // Two routes may have one name for different fields.
  const route = { simulate: "simulate", "simulate/pusch": "simulate", inspect: "inspect" }[path];
  for (const [name, input] of route ? fieldsFor(route) : []) {
    const reworded = text.replace(mentions(name), () => labelOf(input));
    if (reworded !== text) blamed.add(input);
    text = reworded;
  }
  const asked = route === "inspect" && !blamed.size ? (ASKED_FOR[code] ?? []) : [];
  return {
    text,
    inputs: [...blamed, ...asked.map((name) => form.elements[name]).filter((input) => !input.disabled)],
  };
}

/** A name that is also a word, such as "start", is the field only as a subject or beside its value. */
function mentions(name) {
  const subject = String.raw`(?<=^|\. )(?:an entry of )?(?:[\w[\]]+\.)*${name}(?:\[\d+\])?(?: \([^)]*\))?(?= )`;
  const valued = String.raw`(?<=\band )${name}(?= is )|(?<= )${name}(?==)`;
  const anywhere = String.raw`(?<![\w.-])${name}\b`;
  return new RegExp(`${subject}|${name.includes("_") ? anywhere : valued}`, "g");
}

/** Mark these `inputs` alone, as "invalid" or as "named" by a warning, and bring them out of their folds. */
export function markFields(inputs, how) {
  for (const input of form.querySelectorAll("[data-mark]")) unmark(input);
  for (const input of inputs) {
    input.dataset.mark = how;
    input.setAttribute("aria-describedby", how === "invalid" ? "error-text" : "warnings");
    if (how === "invalid") input.setAttribute("aria-invalid", true);
    input.closest("details")?.setAttribute("open", "");
  }
  if (!inputs.length) return;
  // Only the form's own pane: the page is to show the message.
  const pane = byId("fields");
  const [frame, field] = [pane, inputs[0].labels[0]].map((each) => each.getBoundingClientRect());
  if (field.top < frame.top || field.bottom > frame.bottom)
    pane.scrollTop += field.top - frame.top - frame.height / 3;
}

export function unmark(input) {
  for (const name of ["data-mark", "aria-describedby", "aria-invalid"]) input.removeAttribute(name);
}

export function visitField(input) {
  input.closest("details")?.setAttribute("open", "");
  input.scrollIntoView({ block: "center" });
  input.focus();
}

/** Have each fold say which of its fields are set. */
export function showFolds() {
  for (const fold of form.querySelectorAll("details")) {
    const set = [...fold.querySelectorAll("input, select")].filter(
      (input) => !input.disabled && input.value.trim(),
    );
    fold.querySelector(".set").textContent = set.length ? `On: ${set.map(nameOf).join("; ")}` : "";
  }
}
