// Has the server simulate a frame or an NR slot, and loses samples from it as a radio might.

import { call } from "./api.js";
import { byId } from "./dom.js";
import { refusal } from "./fields.js";
import { PRESETS } from "./presets.js";

const SLOT_SYMBOLS = 14;

/**
 * Returns the fields of `/inspect` that say what is `described` and give its `samples`, the users' `ids`,
 * and the `truth`: lists of each user's `cfo`, `aoa_deg` and, for a frame, `symbols`.
 */
export async function simulate({ cell: chosen, simulation, antennas, seed }, signal) {
  const { impairments, loss, ...asked } = simulation ?? {};
  const source = chosen.kind === "stored" ? { cell_id: chosen.name } : PRESETS[chosen.name].request;
  const scenario = { ...source.scenario, num_antennas: antennas, ...impairments };
  const request = { ...source, scenario, seed, ...asked };
  return (chosen.slot ? makeSlot : makeFrame)(request, loss, signal);
}

async function makeFrame(request, loss, signal) {
  if (request.cell_id && isGrid(await call(`cells/${encodeURIComponent(request.cell_id)}`, null, signal))) {
    delete request.num_blocks;
  }
  const { cell, frame, stream, truth } = await call(
    "simulate",
    { ...request, include_stream: !!loss },
    signal,
  );
  const [blocks, size] = frame.shape;
  const lengths = (cell.prefixes ?? Array(blocks).fill(cell.cp_length)).map((prefix) => prefix + size);
  if (loss) lose(stream.values, 2 * cell.num_antennas, lengths, loss);
  const each = truth.symbols.values?.length / cell.users.length;
  const symbols = cell.users.map((_, index) =>
    Array.isArray(truth.symbols)
      ? truth.symbols[index].values
      : truth.symbols.values.subarray(index * each, (index + 1) * each),
  );
  return {
    described: { cell },
    samples: loss ? { frame: stream, start: 0, num_blocks: blocks } : { frame },
    ids: cell.users.map((user) => user.user_id),
    truth: { ...truth, symbols },
  };
}

const isGrid = (cell) => cell.prefixes || cell.users.some((user) => user.pilot_grid || user.data_mask);

async function makeSlot(request, loss, signal) {
  const made = await call("simulate/pusch", request, signal);
  const { samples, ...slot } = made.request;
  const [antennas, length] = samples.shape;
  const lengths = Array(SLOT_SYMBOLS).fill(length / SLOT_SYMBOLS);
  for (let row = 0; loss && row < antennas; row++) {
    lose(samples.values.subarray(2 * row * length, 2 * (row + 1) * length), 2, lengths, loss);
  }
  const sent = (name) => made.truth.users.map((user) => user[name]);
  return {
    described: { slot },
    samples: { frame: samples },
    ids: sent("user_id"),
    truth: { cfo: sent("cfo"), aoa_deg: sent("aoa_deg") },
  };
}

/** Take samples, of `width` values each, from the middle of one of the blocks of these `lengths`. */
function lose(values, width, lengths, { samples, block = Math.floor(lengths.length / 2) }) {
  const { lost, lost_in: lostIn } = byId("controls").elements;
  if (block >= lengths.length) throw refusal(lostIn, `a block from 0 to ${lengths.length - 1}`);
  const before = lengths.slice(0, block).reduce((sum, length) => sum + length, lengths[block] / 2);
  const from = width * Math.round(before);
  const left = (values.length - from) / width;
  if (samples > left)
    throw refusal(lost, `at most ${left}, which is all that follow the middle of block ${block}`);
  values.copyWithin(from, from + width * samples).fill(0, values.length - width * samples);
}
