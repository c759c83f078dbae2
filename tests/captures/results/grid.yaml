# Two users who sound in turn with one sequence, and have their own blocks and modulation.
num_antennas: 8
num_subcarriers: 64
cp_length: 16
active_subcarriers: [-26..-1, 1..26]
prefixes: [32, 0, 32, 0, 16 x 4]
users:
  - user_id: a
    pilot_grid:
      - {blocks: 0..1, values: {kind: 802.11-ltf}}
      - {blocks: 4..7, subcarriers: [-21, -7, 7, 21], values: [1, 1, 1, -1]}
    data_mask: [{blocks: 4..7}]
  - user_id: b
    modulation: qpsk
    pilot_grid:
      - {blocks: 2..3, values: {kind: 802.11-ltf}}
      - {blocks: 6..7, subcarriers: [-21, -7, 7, 21], values: [1, -1, 1, 1]}
    data_mask: [{blocks: 6..7}]
