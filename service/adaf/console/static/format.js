// Numbers as text. What was not measured is a dash, never 0.

export function fixed(value, digits) {
  if (!Number.isFinite(value)) return "–";
  const text = Math.abs(value).toFixed(digits);
  return value < 0 && Number(text) ? `−${text}` : text;
}

export function signed(value, digits) {
  const text = fixed(value, digits);
  return /^\d/.test(text) ? `+${text}` : text;
}

export const percent = (ratio, digits) => (Number.isFinite(ratio) ? fixed(100 * ratio, digits) : "–");
export const count = (number, noun) => `${number} ${noun}${number === 1 ? "" : "s"}`;
export const shortened = (text, length) =>
  [...text].length > length ? `${[...text].slice(0, length - 1).join("")}…` : text;

/** The decimals that show `value` to two significant figures. */
export const decimalsFor = (value) => Math.min(Math.max(1 - Math.floor(Math.log10(value)), 0), 6);

/** The least of 1, 2 and 5 times a power of ten that is at least `value`. */
export function roundUp(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * [1, 2, 5, 10].find((factor) => factor * power >= value * 0.9999);
}

/** "a", "a and b", or "a, b and c". */
export const listed = (items, last = "and") =>
  items.length > 1 ? `${items.slice(0, -1).join(", ")} ${last} ${items.at(-1)}` : items.join("");

/** One of the API's codes, to stand in a sentence. */
export const words = (code) =>
  code
    .replaceAll("_", " ")
    .replace(/\b(cfo|crc|dc|iq|sinr|ser|uci|mcs|dmrs)\b/g, (name) => name.toUpperCase());

/** Ascending numbers as runs, [first, last] each. */
export function runsOf(numbers) {
  const runs = [];
  for (const number of numbers) {
    if (runs.at(-1)?.[1] === number - 1) runs.at(-1)[1] = number;
    else runs.push([number, number]);
  }
  return runs;
}

export const runText = ([first, last]) => (last > first ? `${first}–${last}` : `${first}`);
export const runsText = (numbers) => runsOf(numbers).map(runText).join(", ");
