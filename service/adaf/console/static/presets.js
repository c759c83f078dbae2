// What each preset asks the simulator for, and the fields of the form that it fills in.

const FOUR_USERS = { scenario: { aoa_deg: [50, 80, 110, 135] } };
const paper = (preset) => ({ request: { preset } });
const slot = (preset, fields) => ({ slot: true, request: { preset }, fields: { antennas: 32, ...fields } });

export const PRESETS = {
  ...Object.fromEntries(["fig3", "fig4", "fig5", "fig7"].map((name) => [name, paper(name)])),
  moving: { request: FOUR_USERS, fields: { antennas: 32, blocks: 28, snr: 15, speed_kmh: "0, 0, 60, 0" } },
  "lost-samples": {
    request: FOUR_USERS,
    fields: { antennas: 32, blocks: 28, snr: 15, lost: 3, lost_in: 12 },
  },
  "nr-terrestrial": slot("nr-terrestrial"),
  "nr-large-cfo": slot("nr-large-cfo"),
};
