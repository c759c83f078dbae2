// The two charts over angle: the measured spectrum under the users' sectors, and one user's beam.

import { drawChart } from "./chart.js";
import { byId, classes, svg } from "./dom.js";
import { fixed, shortened } from "./format.js";

const LANE = 17;
const LETTER = 6.5;
const DEEPEST_BEAM_DB = -50;

const angleAxis = (min, max) => ({
  min,
  max,
  steps: [5, 10, 15, 30, 45],
  title: "Degrees from the array axis",
  text: (angle) => `${fixed(angle, 1)}°`,
});

/** The users that have angles, as {index, id, from, to}. A sector that crosses the axis folds back. */
function sectorsOf(users) {
  return users.flatMap(({ user_id: id, aoa_deg: centre, angular_spread_deg: spread }, index) =>
    centre === null
      ? []
      : { index, id, from: Math.max(centre - spread, 0), to: Math.min(centre + spread, 180) },
  );
}

export function drawSpectrum(view) {
  const [{ angles_deg: angles, spectrum_db: spectrum }] = view.methods;
  const sectors = sectorsOf(view.users);
  const max = 5 * Math.ceil(Math.max(...spectrum.values) / 5 + 0.1);
  const min = Math.min(Math.max(5 * Math.floor(Math.min(...spectrum.values) / 5 - 0.1), max - 60), max - 15);
  const wrong = view.truth?.aoa_deg.some(
    (angle, index) =>
      view.users[index].aoa_deg === null || Math.abs(angle - view.users[index].aoa_deg) > 0.05,
  );
  const unplaced = view.users.length - sectors.length;
  drawChart(byId("spectrum"), {
    label: "The measured angular spectrum, with each user's sector",
    height: 112,
    x: angleAxis(0, 180),
    y: { min, max, title: "dB over mean" },
    traces: [{ name: "power", class: "measured", x: angles.values, y: spectrum.values }],
    bands: sectors.map((sector) => ({ ...sector, class: sector.index === view.chosen ? "chosen" : "" })),
    markers: wrong ? [{ at: view.truth.aoa_deg[view.chosen], class: "truth" }] : [],
    header: (toX) => lanes(sectors, toX, view),
    legend: [
      wrong && ["truth", `true angle of ${view.users[view.chosen].user_id}`],
      unplaced && [
        "",
        `No sector for ${unplaced} of ${view.users.length} users: train the cell, or state their angles.`,
      ],
    ],
  });
}

/** Stack the sectors as labelled bars, in as few lanes as keep them apart. */
function lanes(sectors, toX, { chosen, choose }) {
  const ends = [];
  const bar = ({ index, id, from, to }) => {
    const width = Math.max(toX(to) - toX(from), LETTER * Math.min(id.length, 3) + 6);
    const middle = toX((from + to) / 2);
    let lane = ends.findIndex((end) => end + 2 <= middle - width / 2);
    if (lane < 0) lane = ends.length;
    ends[lane] = middle + width / 2;
    const y = 2 + lane * LANE;
    return svg(
      "g",
      { class: classes("sector", index === chosen && "chosen"), click: () => choose(index) },
      svg("title", {}, `${id}: ${fixed(from, 1)}° to ${fixed(to, 1)}°`),
      svg("rect", { x: middle - width / 2, y, width, height: LANE - 2, rx: 3 }),
      svg(
        "text",
        { x: middle, y: y + 11.5, "text-anchor": "middle" },
        shortened(id, Math.floor((width - 4) / LETTER)),
      ),
    );
  };
  const nodes = [...sectors].sort((one, other) => one.from - other.from).map(bar);
  return { nodes, height: ends.length * LANE };
}

export function drawBeam({ users, methods, chosen }, zoom) {
  const sectors = sectorsOf(users);
  const own = sectors.find((sector) => sector.index === chosen);
  const others = merged(sectors.filter((sector) => sector !== own));
  const shared = own
    ? others.map(({ from, to }) => ({
        from: Math.max(from, own.from),
        to: Math.min(to, own.to),
        class: "shared",
      }))
    : [];
  const bands = shared.filter(({ from, to }) => from < to);
  const near = zoom && own;
  byId("beam-zoom").parentElement.hidden = !own;
  const formed = methods.filter((method) => method.users[chosen].beam_db);
  drawChart(byId("beam"), {
    label: `The beam pattern of ${users[chosen].user_id}`,
    height: 150,
    x: near ? angleAxis(Math.max(own.from - 20, 0), Math.min(own.to + 20, 180)) : angleAxis(0, 180),
    y: { min: DEEPEST_BEAM_DB, max: 3, title: "dB from peak" },
    traces: formed.map(({ method, tone, angles_deg: angles, users: found }) => ({
      name: method,
      class: tone,
      x: angles.values,
      y: found[chosen].beam_db.values,
    })),
    absent: "No beam: the user was not found",
    bands: own ? [{ ...own, class: "chosen" }, ...bands] : [],
    legend: [
      ...methods.map(({ method, tone, users: found }) =>
        found[chosen].beam_db ? [tone, method] : formed.length && ["", `${method}: ${found[chosen].status}`],
      ),
      own && ["band chosen", "own sector"],
      bands.length && ["band shared", "shared with others"],
    ],
  });
}

function merged(spans) {
  const union = [];
  for (const { from, to } of [...spans].sort((one, other) => one.from - other.from)) {
    if (from <= union.at(-1)?.to) union.at(-1).to = Math.max(union.at(-1).to, to);
    else union.push({ from, to });
  }
  return union;
}
