// Changes to the chosen cell or slot. Each is a field that a warning named, and holds for this page's runs.

import { byId, html } from "./dom.js";
import { listed } from "./format.js";

const CARRIER = [
  "subcarrier_spacing_hz",
  "fft_size",
  "first_common_resource_block",
  "slot_number",
  "carrier_frequency_hz",
  "carrier.num_prb",
];
const USER = ["aoa_deg", "angular_spread_deg"];
// Tensors are too long to type, and the rest are the request's.
const NOT_OFFERED =
  /^(pilot|pilot_grid|data_mask|soft_buffer|samples|frame|users|user_ids|cell_id|start|axes|prefix|num_blocks|method|ignore_antennas)$/;

const host = byId("changed-fields");
// For each input, the {field, ids} that it changes. No ids means all users.
const targets = new Map();

export const asText = (value) => (typeof value === "string" ? value : JSON.stringify(value));

/** Returns the input that changes `field` for the users of these `ids`, or null if there can be none. */
export function changeInput(field, ids, described) {
  if (NOT_OFFERED.test(field)) return null;
  const shared = described.slot ? CARRIER.includes(field) : !USER.includes(field) && field !== "modulation";
  const target = { field, ids: shared ? [] : ids };
  for (const [input, other] of targets) if (JSON.stringify(other) === JSON.stringify(target)) return input;
  const stated = new Set(holders(described, target).map((holder) => asText(read(holder, field))));
  const placeholder = (stated.size === 1 && [...stated][0]) || "as stated";
  const input = html("input", {
    "data-inspect": field,
    placeholder,
    autocapitalize: "off",
    spellcheck: "false",
  });
  host.append(html("label", {}, target.ids.length ? `${field} of ${listed(target.ids)}` : field, input));
  targets.set(input, target);
  byId("changes").hidden = false;
  return input;
}

/** Remove the inputs that are empty or, for another cell, `all`. */
export function dropChanges(all) {
  for (const input of targets.keys()) {
    if (!all && input.value.trim()) continue;
    targets.delete(input);
    input.parentElement.remove();
  }
  byId("changes").hidden = !targets.size;
}

/** Returns the changes as {field, ids, value}. What is not JSON is a word, such as 16qam. */
export const readChanges = () =>
  [...targets].flatMap(([input, target]) => {
    const text = input.value.trim();
    try {
      return { ...target, value: JSON.parse(text) };
    } catch {
      return text ? { ...target, value: text } : [];
    }
  });

/** Returns a copy of {cell} or {slot}, with the `changes` made. */
export function changed({ cell, slot }, changes) {
  const users = (cell ?? slot).users.map((user) => ({ ...user }));
  const copy = cell
    ? { cell: { ...cell, users } }
    : { slot: { ...slot, carrier: { ...slot.carrier }, users } };
  for (const change of changes) {
    const [outer, inner] = stepsTo(change.field);
    for (const holder of holders(copy, change)) {
      holder[outer] = inner ? { ...holder[outer], [inner]: change.value } : change.value;
    }
  }
  return copy;
}

const stepsTo = (field) => field.replace(/^carrier\./, "").split(".");
const read = (holder, field) => stepsTo(field).reduce((value, name) => value?.[name], holder);

/** The carrier, the cell or the users that have this field. A stored cell is not at hand, and has none. */
function holders({ cell, slot }, { field, ids }) {
  const users = ((cell ?? slot)?.users ?? []).filter((user) => !ids.length || ids.includes(user.user_id));
  if (slot) return CARRIER.includes(field) ? [slot.carrier] : users;
  return cell && !ids.length && !USER.includes(field) ? [cell] : users;
}
