// The chart of one user's CFO cost, with the estimates and, when simulated, the truth.

import { drawChart } from "./chart.js";
import { byId } from "./dom.js";
import { signed } from "./format.js";

const NEAR = 0.05;
const KINDS = { adaf: "ADAF's G", jsfa: "pilot energy", beamformed: "pilot fit after its beams" };

export function drawCost({ users, methods, chosen, truth }, zoom) {
  const found = methods.map(({ method, tone, users: all }) => ({ name: method, tone, ...all[chosen] }));
  const traces = found.map(({ name, tone, cost }) => ({
    name,
    class: tone,
    x: cost.cfo.values,
    y: cost.cost_db.values,
  }));
  const [{ x: cfos, y: costs }] = traces;
  const peak = found[0].cfo ?? cfos[costs.indexOf(Math.max(...costs))];
  const [min, max] = zoom ? [peak - NEAR, peak + NEAR] : [cfos[0], cfos.at(-1)];
  const seen = traces.flatMap(({ x, y }) => [...y.filter((_, index) => x[index] >= min && x[index] <= max)]);
  // The least depth lets a curve of noise look as flat as it is.
  const depth = Math.min(Math.max(-Math.min(...seen), zoom ? 1 : 8), 100);
  const reach = methods[0].max_cfo;
  const outside = [
    { from: min, to: -reach },
    { from: reach, to: max },
  ].filter(({ from, to }) => from < to);
  drawChart(byId("cost"), {
    label: `The CFO cost of ${users[chosen].user_id}`,
    height: 150,
    x: { min, max, title: "CFO in subcarrier spacings", text: (cfo) => signed(cfo, zoom ? 4 : 3) },
    y: { min: -1.06 * depth, max: 0.06 * depth, title: "dB from peak" },
    traces,
    bands: outside,
    markers: [
      ...found.filter(({ cfo }) => cfo !== null).map(({ cfo, tone }) => ({ at: cfo, class: tone })),
      ...(truth ? [{ at: truth.cfo[chosen], class: "truth" }] : []),
    ],
    legend: [
      ...found.map(({ name, tone, cost }) => [tone, `${name}: ${KINDS[cost.kind] ?? cost.kind}`]),
      truth && ["truth", "truth"],
      outside.length && ["band", "not searched"],
    ],
  });
}
