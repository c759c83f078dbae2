# RENEW's two-user uplink frame. Each user in turn sends 802.11's long training symbol twice;
# then both send 42 blocks of data, with the same four pilot tones.
num_antennas: 8
num_subcarriers: 64
cp_length: 16
subcarrier_spacing_hz: 78125
active_subcarriers: [1..26, 38..63]
prefixes: [32, 0, 32, 0, 16 x 42]
modulation: 16qam
bit_mapping: "802.11"
users:
  - user_id: u0
    pilot_grid:
      - {blocks: 0..1, values: {kind: 802.11-ltf}}
      - {blocks: 4..45, subcarriers: [7, 21, 43, 57], values: [1, 1, -1, 1]}
    data_mask: [{blocks: 4..45}]
  - user_id: u1
    pilot_grid:
      - {blocks: 2..3, values: {kind: 802.11-ltf}}
      - {blocks: 4..45, subcarriers: [7, 21, 43, 57], values: [1, 1, -1, 1]}
    data_mask: [{blocks: 4..45}]
