// The frame along its blocks: each user's grid in a lane, the blocks that warnings name, and the SINR.

import { blockAxis, drawChart, rangeOf } from "./chart.js";
import { byId, classes, svg } from "./dom.js";
import { runsOf, runsText, runText, shortened } from "./format.js";

const TILES = { 1: "pilots", 2: "data", 3: "both" };
const MARKS = {
  blocks_lost: "lost",
  samples_lost: "lost",
  interference: "jammed",
  phase_step: "step",
  timing_step: "step",
  gain_step: "step",
};
const HALVES = ["upper", "lower"];
const LETTER = 6.5;
const GAP = 4;
// Anything lower says nothing more, and would flatten the rest.
const FLOOR_DB = -10;

export function drawFrame(view) {
  const { users, methods, chosen } = view;
  const [{ num_blocks: blocks }] = methods;
  const letters = Math.min(Math.max(...users.map((user) => user.user_id.length), 5), 12);
  const own = methods.filter((each) => each.users[chosen].trace);
  const sinr = ({ trace }) => trace.block_sinr_db.values;
  const x = Array.from({ length: blocks }, (_, block) => block);
  const others = users.filter((user, index) => user.trace && index !== chosen);
  const traces = [
    ...own.map((each) => ({
      name: each.method,
      class: each.tone,
      x,
      y: sinr(each.users[chosen]),
      dots: true,
    })),
    ...others.map((user) => ({ class: "others", x, y: sinr(user) })),
  ];
  const kinds = new Set(users.flatMap((user) => [...new Set(user.grid.values)]));
  const named = methods.flatMap((method) => spansOf(method.users[chosen]));
  drawChart(byId("frame"), {
    label: `Who sends pilots and data where, and the SINR of ${users[chosen].user_id} in each block`,
    height: 110,
    margin: { left: LETTER * letters + 14, right: users.some((user) => user.crc_ok !== null) ? 46 : 14 },
    x: blockAxis(blocks),
    y: { ...rangeOf(traces, 10, FLOOR_DB), title: "SINR, dB" },
    traces,
    absent: "No user's data were detected",
    bands: named,
    header: (toX) => lanes(view, toX, letters),
    legend: [
      ...Object.entries(TILES).map(([kind, name]) => kinds.has(Number(kind)) && [`tile ${name}`, name]),
      ...own.map((each) => [each.tone, `${users[chosen].user_id} by ${each.method}`]),
      others.length && ["others", "other users"],
      ...methods.flatMap(({ method, users: all }, index) =>
        marksOf(all).map(({ code, blocks: marked }) => [
          `band ${kindOf(code)}`,
          `${code} ${runsText(marked)}${methods.length > 1 ? ` (${method}, ${HALVES[index]} half)` : ""}`,
        ]),
      ),
    ],
  });
  const first = Math.min(...marksOf(methods.flatMap((method) => method.users)).map((mark) => mark.blocks[0]));
  byId("first-trouble").textContent = first < Infinity ? `Warnings begin at block ${first}` : "";
}

/** A user's named blocks, as bands along the blocks. A step lies at its block's beginning. */
export function spansOf({ trace }) {
  return (trace?.marks ?? []).flatMap(({ code, blocks }) =>
    (kindOf(code) === "step" ? blocks.map((block) => [block, block]) : runsOf(blocks)).map(
      ([first, last]) => ({
        code,
        first,
        last,
        from: first - 0.5,
        to: kindOf(code) === "step" ? first - 0.5 : last + 0.5,
        class: kindOf(code),
      }),
    ),
  );
}

const kindOf = (code) => MARKS[code] ?? "doubt";

/** All users' marks, with one for each code. */
function marksOf(users) {
  const named = new Map();
  for (const { code, blocks } of users.flatMap((user) => user.trace?.marks ?? [])) {
    named.set(code, new Set([...(named.get(code) ?? []), ...blocks]));
  }
  return [...named].map(([code, blocks]) => ({
    code,
    blocks: [...blocks].sort((one, other) => one - other),
  }));
}

function lanes({ users, methods, chosen, choose }, toX, letters) {
  const [{ tiling, num_blocks: blocks }] = methods;
  const height = Math.min(Math.max(Math.floor(160 / users.length), 14), 54);
  const [left, right] = [toX(-0.5), toX(blocks - 0.5)];
  const lane = (user, index) => {
    const y = index * (height + GAP);
    const box = { x: left, y, width: right - left, height };
    const text = (x, anchor, name, content) =>
      svg("text", { x, y: y + height / 2 + 4, "text-anchor": anchor, class: name }, content);
    const share = (half) => ({ y: y + (half * height) / methods.length, height: height / methods.length });
    const mark = ({ code, first, last, from, to, class: kind }, half) =>
      svg(
        "rect",
        { ...share(half), class: `band ${kind}`, x: toX(from), width: Math.max(toX(to) - toX(from), 3) },
        svg("title", {}, `${code}: block ${runText([first, last])}`),
      );
    const edge = (row) => toX(Math.min(row * tiling.blocks, blocks) - 0.5);
    return svg(
      "g",
      { class: classes("lane", index === chosen && "chosen"), click: () => choose(index) },
      svg("title", {}, `${user.user_id}: ${user.status}. Frequency rises upwards.`),
      svg("rect", { ...box, class: "ground" }),
      Object.entries(TILES).map(([kind, name]) =>
        svg("path", { class: `tile ${name}`, d: tiles(user.grid, Number(kind), edge, box) }),
      ),
      methods.map((method, half) => spansOf(method.users[index]).map((span) => mark(span, half))),
      svg("rect", { ...box, class: "frame" }),
      text(left - 6, "end", "id", shortened(user.user_id, letters)),
      user.status !== "ok" && text((left + right) / 2, "middle", "missed", user.status),
      user.crc_ok !== null &&
        text(right + 5, "start", user.crc_ok ? "passed" : "failed", user.crc_ok ? "CRC ✓" : "CRC ✕"),
    );
  };
  return { nodes: users.map(lane), height: users.length * (height + GAP) + GAP };
}

/** Outline the tiles of one `kind`, joined along the blocks. */
function tiles({ shape: [rows, columns], values }, kind, edge, { y, height }) {
  const outlines = [];
  for (let column = 0; column < columns; column++) {
    const [low, high] = [column, column + 1].map((at) => (y + height * (1 - at / columns)).toFixed(2));
    const filled = [...Array(rows).keys()].filter((row) => values[row * columns + column] === kind);
    for (const [first, last] of runsOf(filled)) {
      const [from, to] = [edge(first).toFixed(1), edge(last + 1).toFixed(1)];
      outlines.push(`M${from} ${low}H${to}V${high}H${from}Z`);
    }
  }
  return outlines.join("");
}
