CREATE TABLE adaf_cells (
    cell_id text NOT NULL COLLATE pg_catalog."C",
    version bigint NOT NULL,
    etag text NOT NULL,
    num_antennas integer NOT NULL,
    num_subcarriers integer NOT NULL,
    num_users integer NOT NULL,
    description text NOT NULL
);
CREATE TABLE adaf_format (
    version_num character varying(32) NOT NULL
);
CREATE TABLE adaf_probes (
    filler bytea NOT NULL
);
CREATE TABLE adaf_receipts (
    cell_id text NOT NULL COLLATE pg_catalog."C",
    key text NOT NULL,
    fingerprint text NOT NULL,
    version bigint NOT NULL,
    created_at double precision NOT NULL,
    reply text NOT NULL
);
CREATE TABLE adaf_users (
    cell_id text NOT NULL COLLATE pg_catalog."C",
    "position" integer NOT NULL,
    pilot bytea NOT NULL,
    covariance bytea
);
INSERT INTO adaf_cells VALUES ('frozen', 2, '"2-7f1752a8147b68ce"', 8, 32, 3, '{"num_antennas": 8, "num_subcarriers": 32, "num_taps": 3, "cp_length": 4, "subcarrier_spacing_hz": 30000.0, "antenna_spacing": 0.45, "first_tap": -1, "modulation": "qpsk", "active_subcarriers": [-14, -13, -12, -11, -10, -9, -8, -7, -6, -5, -4, -3, -2, -1, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13], "users": [{"user_id": "u0", "aoa_deg": 58.30736053523161, "angular_spread_deg": 16.59785236522519, "training_weight": 1.0}, {"user_id": "u1", "aoa_deg": 116.81283505764712, "angular_spread_deg": 15.803307651818344, "training_weight": 1.0}, {"user_id": "idle \u00fc", "aoa_deg": null, "angular_spread_deg": null, "training_weight": null}]}');
INSERT INTO adaf_format VALUES ('1');
INSERT INTO adaf_receipts VALUES ('frozen', 'key', 'body', 2, 1797728431.1608407, '{"etag": "\"2-7f1752a8147b68ce\"", "users": [{"user_id": "u0", "aoa_deg": 58.30736053523161, "angular_spread_deg": 16.59785236522519}, {"user_id": "u1", "aoa_deg": 116.81283505764712, "angular_spread_deg": 15.803307651818344}, {"user_id": "idle \u00fc", "aoa_deg": null, "angular_spread_deg": null}], "warnings": []}');
INSERT INTO adaf_users VALUES ('frozen', 2, '\xf30435bff304353ff30435bff304353ff304353ff304353ff304353ff30435bff304353ff304353ff304353ff30435bff30435bff304353ff304353ff304353ff30435bff304353ff304353ff304353ff304353ff304353ff304353ff30435bff304353ff304353ff30435bff30435bff30435bff30435bff30435bff30435bff30435bff304353ff30435bff304353ff30435bff304353ff304353ff30435bff304353ff30435bff30435bff304353ff30435bff30435bff304353ff304353ff304353ff304353ff30435bff30435bff304353ff30435bff304353ff30435bf', NULL);
INSERT INTO adaf_users VALUES ('frozen', 0, '\xf30435bff304353ff304353ff30435bff30435bff30435bff304353ff30435bff30435bff304353ff304353ff304353ff30435bff304353ff304353ff30435bff30435bff304353ff30435bff30435bff304353ff30435bff30435bff304353ff304353ff304353ff304353ff304353ff30435bff30435bff30435bff30435bff30435bff30435bff304353ff304353ff304353ff304353ff304353ff304353ff30435bff30435bff304353ff304353ff30435bff304353ff304353ff30435bff304353ff304353ff304353ff304353ff30435bff30435bff304353ff30435bf', '\xa457183f000000006f10ab3d2b292bbf22be2ebf92b92cbefca675bed2e0253f932a123ffe17823e5601723e5e74f0be3e35c6be039132bec0cda5bdd5509b3e6f10ab3d2b292b3f1864503f00000000eb93ed3d10b861bf8bd260bfda4073be0d609fbe1c054d3f986b2a3f8309b13e814d9f3eed0f08bfaa2cc1be0a5f63be22be2ebf92b92c3eeb93ed3d10b8613f5a65803f00000000be8e153e2ecd85bff3b87ebfa4e087be6a9eb5bec1bb5b3fe5a0323fb2c2ba3ed0119f3e492ffcbefca675bed2e025bf8bd260bfda40733ebe8e153e2ecd853f09d6913f000000005c4f163e977791bfe68483bf9e3e92bee3b5b3becd375e3f02f3223f82f3b53e932a123ffe1782be0d609fbe1c054dbff3b87ebfa4e0873e5c4f163e9777913f25fe983f00000000e4d82d3e372d92bf472482bf85e593be2214babe1a5e4b3f5601723e5e74f03e986b2a3f8309b1be6a9eb5bec1bb5bbfe68483bf9e3e923ee4d82d3e372d923fcd1c943f000000005dd61c3ebfdd8bbfe8ec6abf507b94be3e35c6be0391323e814d9f3eed0f083fe5a0323fb2c2babee3b5b3becd375ebf472482bf85e5933e5dd61c3ebfdd8b3fef068d3f0000000038082d3e803580bfc0cda5bdd5509bbeaa2cc1be0a5f633ed0119f3e492ffc3e02f3223f82f3b5be2214babe1a5e4bbfe8ec6abf507b943e38082d3e8035803fba897e3f00000000');
INSERT INTO adaf_users VALUES ('frozen', 1, '\xf30435bff30435bff304353ff30435bff30435bff30435bff304353ff30435bff304353ff304353ff30435bff304353ff304353ff304353ff304353ff304353ff30435bff304353ff304353ff30435bff30435bff30435bff30435bff304353ff304353ff30435bff30435bff304353ff304353ff304353ff304353ff304353ff304353ff304353ff304353ff304353ff30435bff304353ff304353ff30435bff30435bff304353ff30435bff304353ff304353ff304353ff30435bff30435bff304353ff304353ff304353ff30435bff304353ff30435bff304353ff30435bf', '\x35b68c3f000000004b28bd3ef5ba903f306e7bbf1973343fae3971bf6cf916bf035b2b3e474d68bf5a1e283f518535be9955b13e1209933ea67ac33d6fdb9a3e4b28bd3ef5ba90bf54bda93f000000001b1fda3efaaca73ffb187cbfd8b9573f96c379bf07a001bf7f5ab73c0dc655bf2ed1f63eb8969ebeba74ce3ef19ac53c306e7bbf197334bf1b1fda3efaaca7bfb169ba3f00000000c9f2073f5d1aa53fa5645cbf4b83573f2b2761bfd723a4beaf1d16be6ae023bfd0364d3edffed1beae3971bf6cf9163ffb187cbfd8b957bfc9f2073f5d1aa5bf187eae3f000000004440e73ed8848e3f120326bfc0f6343f8ce32ebfe0a609bef5c68fbe5ac8c8be035b2b3e474d683f96c379bf07a0013fa5645cbf4b8357bf4440e73ed8848ebf4fa38a3f000000007f2bc03e783a4e3fd6d8c5be0fde0b3ff362edbe1eff5f3d5a1e283f5185353e7f5ab73c0dc6553f2b2761bfd723a43e120326bfc0f634bf7f2bc03e783a4ebf5e35413f000000009735933efc20063f703f33be6fdecc3e9955b13e120993be2ed1f63eb8969e3eaf1d16be6ae0233f8ce32ebfe0a6093ed6d8c5be0fde0bbf9735933efc2006bfe8ef033f0000000020836a3e968ab33ea67ac33d6fdb9abeba74ce3ef19ac5bcd0364d3edffed13ef5c68fbe5ac8c83ef362edbe1eff5fbd703f33be6fdeccbe20836a3e968ab3beedbacd3e00000000');
ALTER TABLE ONLY adaf_cells
    ADD CONSTRAINT adaf_cells_pkey PRIMARY KEY (cell_id);
ALTER TABLE ONLY adaf_format
    ADD CONSTRAINT adaf_format_pkc PRIMARY KEY (version_num);
ALTER TABLE ONLY adaf_receipts
    ADD CONSTRAINT adaf_receipts_pkey PRIMARY KEY (cell_id, key);
ALTER TABLE ONLY adaf_users
    ADD CONSTRAINT adaf_users_pkey PRIMARY KEY (cell_id, "position");
CREATE INDEX adaf_receipts_by_age ON adaf_receipts USING btree (cell_id, created_at);
CREATE INDEX adaf_receipts_by_version ON adaf_receipts USING btree (cell_id, version);
ALTER TABLE ONLY adaf_receipts
    ADD CONSTRAINT adaf_receipts_cell_id_fkey FOREIGN KEY (cell_id) REFERENCES adaf_cells(cell_id) ON DELETE CASCADE;
ALTER TABLE ONLY adaf_users
    ADD CONSTRAINT adaf_users_cell_id_fkey FOREIGN KEY (cell_id) REFERENCES adaf_cells(cell_id) ON DELETE CASCADE;
