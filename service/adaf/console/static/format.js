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
