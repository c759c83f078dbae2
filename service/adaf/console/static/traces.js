// One user's phase through the frame, EVM across the band, and delay profile.

import { blockAxis, drawChart, rangeOf } from "./chart.js";
import { byId } from "./dom.js";
import { fixed, signed } from "./format.js";
import { spansOf } from "./frame.js";

const HEIGHT = 110;
const WORST_EVM = 200;
const DEEPEST_DB = -40;

export function drawTraces({ users, methods, chosen }) {
  const [{ num_blocks: blocks, tiling }] = methods;
  const user = users[chosen];
  const curves = (pick) =>
    methods.flatMap(({ method, tone, users: all }) => {
      const curve = all[chosen].trace && pick(all[chosen].trace);
      return curve ? { name: method, class: tone, dots: true, ...curve } : [];
    });
  const draw = (id, what, chart) =>
    drawChart(byId(id), {
      label: `The ${what} of ${user.user_id}`,
      height: HEIGHT,
      absent: user.trace ? "Precoding spreads each symbol" : user.status,
      bands: [],
      ...chart,
    });

  const phases = curves(({ phase_deg: { values } }) => ({ x: [...values.keys()], y: values }));
  draw("phase", "phase in each block", {
    x: blockAxis(blocks),
    y: { ...rangeOf(phases, 10), title: "Degrees", unit: "°" },
    traces: phases,
    bands: spansOf(user),
    legend: [
      user.doppler_spread_hz !== null && ["", `Doppler spread ${fixed(user.doppler_spread_hz, 0)} Hz`],
      user.clock_ppm !== null && ["", `clock ${signed(user.clock_ppm, 1)} ppm`],
    ],
  });

  const { first_subcarrier: first, subcarriers: step } = tiling;
  const middles = Array.from(
    { length: user.grid.shape[1] },
    (_, column) => first + step * (column + 0.5) - 0.5,
  );
  const errors = curves(
    ({ subcarrier_evm: evm }) => evm && { x: middles, y: evm.values.map((each) => 100 * each) },
  );
  draw("evm", "EVM on each subcarrier", {
    x: {
      min: middles[0] - step,
      max: middles.at(-1) + step,
      steps: [1],
      snap: middles,
      title: "Subcarrier, from the carrier",
      text: (middle) => `subcarrier${step > 1 ? "s near" : ""} ${fixed(middle, 0)}`,
    },
    y: { ...rangeOf(errors, 1, 0, WORST_EVM), min: 0, title: "%", unit: "%" },
    traces: errors,
    legend: [step > 1 && ["", `Each point is ${step} subcarriers.`]],
  });

  const profiles = curves(({ delays, delay_power_db: levels }) => ({
    x: delays.values,
    y: levels.values.map((level) => (level < DEEPEST_DB ? NaN : level)),
    stems: true,
  }));
  const delays = [...new Set(profiles.flatMap(({ x }) => [...x]))];
  draw("delay", "delay profile", {
    x: {
      min: Math.min(...delays, 0) - 1,
      max: Math.max(...delays, 0) + 1,
      steps: [1],
      snap: delays,
      title: "Samples after the stated timing",
      text: (delay) => `delay ${fixed(delay, 0)}`,
    },
    y: { min: DEEPEST_DB, max: 4, title: "dB from peak" },
    traces: profiles,
    markers: user.delay === null ? [] : [{ at: user.delay, class: "truth" }],
    legend: [user.delay !== null && ["truth", `mean ${fixed(user.delay, 1)}`]],
  });
}
