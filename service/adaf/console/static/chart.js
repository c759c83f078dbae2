// A line chart in SVG, with a cursor that follows the pointer or the arrow keys.

import { fill, html, svg } from "./dom.js";
import { fixed, roundUp } from "./format.js";

const MARGIN = { left: 46, right: 14, top: 6, bottom: 34 };
const CURSOR_STEPS = 200;

/**
 * `x` and `y` are {min, max, title}. `x` also has `text(value)`, and may list its tick `steps` and the values
 * that the cursor should `snap` to; `y` may have another `unit` than dB. Each of `traces` is {name, class, x,
 * y}, with `dots` or `stems` if wanted; NaN leaves a gap, and the cursor reads those that have a name.
 * `bands` are {from, to, class}, `markers` are {at, class}, and `legend` is [class, ...content] each.
 * `header(toX)` may return {height, nodes} to stand above the plot. `absent` is said where there are no traces.
 */
export function drawChart(host, chart) {
  const { label, height, x, y, traces, bands, markers = [], legend, header, absent } = chart;
  const width = host.clientWidth;
  const margin = { ...MARGIN, ...chart.margin };
  const [left, right] = [margin.left, width - margin.right];
  const toX = (value) => left + ((value - x.min) / (x.max - x.min)) * (right - left);
  const above = header?.(toX) ?? { height: 0 };
  const top = MARGIN.top + above.height;
  const bottom = top + height;
  const toY = (value) => bottom - ((value - y.min) / (y.max - y.min)) * height;
  const box = { x: left, y: top, width: right - left, height };
  const upright = (at, name) => svg("line", { class: name, x1: at, x2: at, y1: top, y2: bottom });

  const xTicks = ticks(x, (right - left) / 52).map(([value, text]) => [
    upright(crisp(toX(value)), "grid"),
    svg("text", { x: toX(value), y: bottom + 14, "text-anchor": "middle" }, text),
  ]);
  const yTicks = ticks(y, height / 22).map(([value, text]) => [
    svg("line", { class: "grid", x1: left, x2: right, y1: crisp(toY(value)), y2: crisp(toY(value)) }),
    svg("text", { x: left - 6, y: toY(value) + 4, "text-anchor": "end" }, text),
  ]);
  // A nested svg clips what is in it.
  const inside = svg(
    "svg",
    { ...box, viewBox: Object.values(box).join(" ") },
    bands.map((band) =>
      svg("rect", {
        ...box,
        class: `band ${band.class ?? ""}`,
        x: toX(band.from),
        width: Math.max(toX(band.to) - toX(band.from), 2),
      }),
    ),
    markers.map((marker) => upright(toX(marker.at), `marker ${marker.class}`)),
    // The first method is drawn last, on top.
    traces
      .map((trace) => paths(trace, toX, (value) => toY(y.limit?.(value) ?? value), bottom, box.width))
      .reverse(),
  );
  const cursor = upright(-1, "cursor");
  const picture = svg(
    "svg",
    { width, height: bottom + MARGIN.bottom, role: "img", "aria-label": label, tabindex: 0 },
    xTicks,
    yTicks,
    inside,
    svg("rect", { ...box, class: "frame", x: crisp(left), y: crisp(top) }),
    svg("text", { x: (left + right) / 2, y: bottom + 29, "text-anchor": "middle" }, x.title),
    svg(
      "text",
      { transform: `translate(11 ${top + height / 2}) rotate(-90)`, "text-anchor": "middle" },
      y.title,
    ),
    !traces.length && svg("text", { class: "absent", x: (left + right) / 2, y: top + height / 2 }, absent),
    above.nodes,
    cursor,
  );
  const readout = html("output", { class: "readout" });
  const keys = legend
    .filter(Boolean)
    .map(([name, ...text]) => html("li", {}, name && html("i", { class: name }), text));
  fill(host, picture, readout, html("ul", { class: "legend" }, keys));

  followCursor(picture, box, Math.min(x.snap?.length || CURSOR_STEPS, CURSOR_STEPS), (share) => {
    const at = share === null ? null : nearest(x.snap, x.min + share * (x.max - x.min));
    const position = at === null ? -1 : toX(at);
    for (const end of ["x1", "x2"]) cursor.setAttribute(end, position);
    const levels = traces
      .filter((trace) => trace.name)
      .map((trace) => `${trace.name} ${fixed(valueAt(trace, at), 1)}${y.unit ?? " dB"}`);
    readout.textContent = at === null ? "" : [x.text(at), ...levels].join("\n");
    const beside = share > 0.5 ? position - readout.offsetWidth - 8 : position + 8;
    Object.assign(readout.style, { left: `${beside}px`, top: `${top + 6}px` });
  });
}

export const blockAxis = (blocks) => ({
  min: -0.5,
  max: blocks - 0.5,
  steps: [1],
  snap: [...Array(blocks).keys()],
  title: "Block",
  text: (block) => `block ${block}`,
});

/**
 * Returns a `y` about all the traces' values, and at `least` so wide that noise looks small. Values past
 * `lowest` or `highest` are drawn there.
 */
export function rangeOf(traces, least, lowest = -Infinity, highest = Infinity) {
  const limit = (value) => Math.min(Math.max(value, lowest), highest);
  const values = traces.flatMap((trace) => [...trace.y].filter(Number.isFinite).map(limit));
  const [low, high] = [Math.min, Math.max].map((pick) =>
    values.reduce((one, other) => pick(one, other), values[0] ?? 0),
  );
  const half = 0.6 * Math.max(high - low, least);
  return { min: (low + high) / 2 - half, max: (low + high) / 2 + half, limit };
}

const nearest = (values, at) =>
  values?.length
    ? values.reduce((best, value) => (Math.abs(value - at) < Math.abs(best - at) ? value : best))
    : at;

/** Call `show` with the cursor's place, from 0 to 1 across `box`, or with null when it leaves. */
function followCursor(picture, box, steps, show) {
  let share = 0.5;
  const move = (to) => show((share = Math.min(Math.max(to, 0), 1)));
  picture.addEventListener("pointermove", (event) => {
    const { left, top } = picture.getBoundingClientRect();
    if (event.clientY - top < box.y) show(null);
    else move((event.clientX - left - box.x) / box.width);
  });
  picture.addEventListener("keydown", (event) => {
    const step = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
    if (!step || event.altKey) return;
    event.preventDefault();
    move(share + (step * (event.shiftKey ? 10 : 1)) / steps);
  });
  for (const name of ["pointerleave", "blur"]) picture.addEventListener(name, () => show(null));
}

const crisp = (position) => Math.round(position) + 0.5;

function ticks({ min, max, steps }, most) {
  const least = (max - min) / Math.max(most, 2);
  const step = steps?.find((candidate) => candidate >= least) ?? roundUp(least);
  const decimals = Math.max(-Math.floor(Math.log10(step) + 1e-9), 0);
  const found = [];
  for (let index = Math.ceil(min / step - 1e-6); index * step <= max + 1e-6 * step; index++) {
    found.push([index * step, fixed(index * step, decimals)]);
  }
  return found;
}

function paths({ x, y, dots, stems, class: name }, toX, toY, bottom, width) {
  const known = (index) => Number.isFinite(y[index]);
  const path = (kind, step) => {
    const place = (index) => `${toX(x[index]).toFixed(1)} ${toY(y[index]).toFixed(1)}`;
    const steps = [...y.keys()].filter(known).map((index) => step(place(index), index));
    return svg("path", { class: `${kind} ${name}`, d: steps.join("") });
  };
  return [
    // A point with no neighbour is a dot of its own.
    path("trace", (at, index) => (stems ? `M${at}V${bottom}` : known(index - 1) ? `L${at}` : `M${at}h0`)),
    dots && width > 4 * y.length && path("dots", (at) => `M${at}h0`),
  ];
}

function valueAt({ x, y }, at) {
  if (x.includes(at)) return y[x.indexOf(at)];
  const next = Math.max(
    x.findIndex((value) => value >= at),
    1,
  );
  if (at < x[0] || at > x.at(-1)) return null;
  return y[next - 1] + ((at - x[next - 1]) / (x[next] - x[next - 1])) * (y[next] - y[next - 1]);
}
