// Each user's equalised symbols, over the decision boundaries.

import { byId, fill, html, svg } from "./dom.js";
import { percent } from "./format.js";

const MOST_POINTS = 2000;
const LEVELS = { "pi/2-bpsk": 2, qpsk: 2, "16qam": 4, "64qam": 8, "256qam": 16 };
const HALF = 50;

export function drawConstellations({ decoded, users, methods, choose }) {
  const host = byId("constellations");
  const note = byId("constellations-note");
  if (!decoded) {
    note.textContent = "There are only pilots, and no data to show.";
    return fill(host);
  }
  host.style.setProperty("--users", users.length);
  host.classList.toggle(
    "dense",
    users.some((user) => LEVELS[user.modulation] > 4),
  );
  const figure = ({ user_id: id }, index) =>
    html(
      "figure",
      { "data-index": index, click: () => choose(index) },
      html("figcaption", { class: "name", title: id }, id),
      methods.map((method) => scatter(method, method.users[index])),
    );
  const thinned = methods.some((method) =>
    method.users.some((user) => user.equalized?.values.length > 2 * MOST_POINTS),
  );
  fill(host, users.map(figure));
  fill(
    note,
    "Percentages are EVM. Symbols past the edge are drawn on it.",
    thinned && ` Each plot shows ${MOST_POINTS} symbols from across the frame.`,
  );
}

function scatter({ method, tone }, user) {
  const levels = LEVELS[user.modulation];
  // Neighbouring points are `gap` apart at unit mean power.
  const gap = Math.sqrt(6 / (levels ** 2 - 1));
  const scale = HALF / ((levels / 2 + 0.3) * gap);
  const boundaries = Array.from({ length: levels - 1 }, (_, index) => (index + 1 - levels / 2) * gap * scale);
  const content = user.equalized
    ? [
        svg("path", {
          class: "grid",
          d: boundaries.map((at) => `M${at} ${-HALF}V${HALF}M${-HALF} ${at}H${HALF}`).join(""),
        }),
        svg("path", { class: "points", d: dots(user.equalized.values, scale) }),
      ]
    : svg("text", { y: 4, "text-anchor": "middle" }, user.status);
  const label = `Symbols of ${user.user_id} by ${method}`;
  return html(
    "div",
    { class: tone },
    svg(
      "svg",
      { viewBox: `${-HALF} ${-HALF} ${2 * HALF} ${2 * HALF}`, role: "img", "aria-label": label },
      content,
    ),
    html(
      "p",
      { class: "note" },
      html("span", { class: "method" }, method),
      user.evm !== null && `${percent(user.evm, 1)}%`,
    ),
  );
}

function dots(values, scale) {
  const place = (value) => Math.min(Math.max(value * scale, -HALF), HALF).toFixed(1);
  const total = values.length / 2;
  const shown = Math.min(total, MOST_POINTS);
  return Array.from({ length: shown }, (_, index) => {
    const at = 2 * Math.floor((index * total) / shown);
    return `M${place(values[at])} ${place(-values[at + 1])}h0`;
  }).join("");
}
