// The list of warnings. Each points to the fields that it names, and offers the values that were found.

import { asText, changeInput, dropChanges } from "./changes.js";
import { byId, fill, html } from "./dom.js";
import { fieldsFor, labelOf, markFields, visitField } from "./fields.js";
import { listed, shortened } from "./format.js";

// A longer warning is folded, so that the results stay in sight.
const LONG = 320;

export function drawWarnings({ methods, described }) {
  const notices = new Map();
  for (const method of methods) {
    for (const warning of method.warnings) {
      const key = `${warning.code} ${warning.detail}`;
      if (!notices.has(key)) notices.set(key, { ...warning, sources: new Set() });
      notices.get(key).sources.add(method);
    }
  }
  dropChanges(false);
  const named = [];
  const item = (notice) => {
    const { code, detail, sources } = notice;
    const by = [...sources].map(({ method, tone }) =>
      html("span", { class: `method ${tone}` }, `${method} `),
    );
    const text = [methods.length > 1 && by, html("code", {}, code), ` ${detail}`];
    const fields = fieldsOf(notice, described);
    named.push(...fields.map(({ input }) => input));
    return html(
      "li",
      { class: "notice" },
      detail.length > LONG ? html("details", {}, html("summary", {}, text)) : text,
      fields.length && html("p", { class: "cures" }, cures(fields)),
    );
  };
  fill(byId("warnings"), [...notices.values()].map(item));
  markFields(named, "named");
}

/** Returns the `input` of each field that a warning names, with the value that was found, as `text`. */
function fieldsOf({ fields, values, user_ids: ids }, described) {
  const own = new Map(fieldsFor("inspect").filter(([, input]) => input.name));
  return [...new Set([...fields, ...Object.keys(values)])].flatMap((field) => {
    const input = own.get(field) ?? changeInput(field, ids, described);
    if (!input) return [];
    if (!(field in values)) return { input };
    const value = values[field];
    return { input, text: own.has(field) && Array.isArray(value) ? value.join(", ") : asText(value) };
  });
}

function cures(fields) {
  const found = fields.filter(({ input, text }) => text !== undefined && text !== input.value);
  const apply = () => {
    for (const { input, text } of found) {
      input.value = text;
      input.dispatchEvent(new Event("input", { bubbles: true }));
    }
    byId("controls").requestSubmit();
    // This button is about to go.
    byId("output").focus({ preventScroll: true });
  };
  const button = (name, click, text) => html("button", { type: "button", class: name, click }, text);
  const settings = found.map(({ input, text }) => `${labelOf(input)} = ${shortened(text, 40)}`);
  return [
    found.length && button("apply", apply, `Run with ${listed(settings)}`),
    fields
      .filter((field) => !found.includes(field))
      .map(({ input }) => button("", () => visitField(input), `Go to ${labelOf(input)}`)),
  ];
}
