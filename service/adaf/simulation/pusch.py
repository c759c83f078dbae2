"""NR slots with known answers, through the simulator's channels and radios."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from adaf.nr import Carrier, Grant
from adaf.nr.coding.uci_format import PARTS
from adaf.nr.resources import check_grants
from adaf.nr.transmitter import checked_bits, fill_grid
from adaf.phy.errors import InputError, check_integer
from adaf.phy.frame.cell import Cell
from adaf.phy.numerics.arrays import Complex, Integer
from adaf.simulation.link import Draws, Link
from adaf.simulation.scenario import Scenario
from adaf.simulation.simulator import CELL_STATES, check_changes, draw_angles

_ARRAY = ("num_antennas", "antenna_spacing")


@dataclass(frozen=True, eq=False)
class SentUser:
    """What one user sent. `cfo` holds at the start, and `delay` is the paths' mean, weighted by their power.

    `transport_block` has no CRC, and `coded_bits` are scrambled. A part of UCI that the grant lacks is None.
    With `num_slots` each has a row a slot.
    """

    user_id: str
    cfo: float
    delay: float
    aoa_deg: float
    transport_block: Integer
    coded_bits: Integer
    harq_ack: Integer | None = None
    csi1: Integer | None = None
    csi2: Integer | None = None


@dataclass(frozen=True, eq=False)
class PuschTruth:
    users: tuple[SentUser, ...]
    noise_variance: float


@dataclass(frozen=True, eq=False)
class PuschSimulation:
    """`samples` [M, T] from symbol 0's prefix on, with what `decode_pusch` needs, and the answers."""

    samples: Complex
    carrier: Carrier
    grants: tuple[Grant, ...]
    truth: PuschTruth


class Setup(NamedTuple):
    carrier: Carrier
    grants: tuple[Grant, ...]
    changes: dict[str, Any]

    @classmethod
    def of(
        cls,
        preset: str | None,
        carrier: Carrier | None,
        grants: Sequence[Grant] | None,
        changes: dict[str, Any],
    ) -> "Setup":
        """Return what is given, and take the rest from the preset."""
        if preset is None and carrier is not None:
            return cls(carrier, tuple(grants or ()), changes)
        if preset not in PRESETS:
            raise InputError("unknown_preset", f"preset is {preset!r}; expected one of {[*PRESETS]}")
        base = PRESETS[preset]
        grants, own = base.grants if grants is None else tuple(grants), dict(base.changes)
        if (cfos := own.pop("cfo", None)) and "max_cfo" not in changes:
            own["cfo"] = np.resize(cfos, len(grants)).tolist()
        return cls(carrier or base.carrier, grants, own | changes)


_CARRIER = Carrier(subcarrier_spacing_hz=30e3, fft_size=512, num_prb=24, carrier_frequency_hz=3.5e9)
_GRANTS = tuple(
    Grant(user_id=f"u{k}", rnti=17001 + k, num_prb=24, mcs_index=14, dmrs_ports=[k]) for k in range(4)
)
PRESETS = {
    "nr-terrestrial": Setup(_CARRIER, _GRANTS, {"max_cfo": 0.02}),
    "nr-large-cfo": Setup(_CARRIER, _GRANTS, {"cfo": (0.45, -0.3, 0.35, -0.4)}),
}


def simulate_pusch(
    carrier: Carrier | str,
    grants: Sequence[Grant] | None = None,
    *,
    snr_db: float | None = 10.0,
    num_slots: int | None = None,
    seed: int = 0,
    transport_blocks: Mapping[str, ArrayLike] | None = None,
    **changes: Any,
) -> PuschSimulation:
    """Send random blocks and UCI on a carrier, or in a preset: "nr-terrestrial" or "nr-large-cfo".

    `snr_db` is per layer, antenna and resource element; None adds no noise. `changes` are fields of
    `Scenario`, with one value a grant in their lists. `num_slots` sends the grants in so many slots running.
    `transport_blocks` gives, by `user_id`, a block to send instead, as for a retransmission.
    """
    name, given = (carrier, None) if isinstance(carrier, str) else (None, carrier)
    return send(Setup.of(name, given, grants, changes), snr_db, num_slots, seed, transport_blocks)


def scenario_of(setup: Setup, rng: np.random.Generator) -> Scenario:
    """Return the scenario, in which each grant is one user."""
    carrier, grants, changes = setup
    check_grants(carrier, grants)
    check_changes(changes, [name for name in CELL_STATES if name not in _ARRAY], "carrier and grants")
    usual: dict[str, Any] = {
        "aoa_deg": draw_angles(len(grants), rng),
        "num_antennas": 32,
        "num_subcarriers": carrier.fft_size,
        "num_taps": None,
        "cp_length": min(carrier.prefixes),
        "subcarrier_spacing_hz": carrier.subcarrier_spacing_hz,
        "carrier_frequency_hz": carrier.carrier_frequency_hz or Scenario.carrier_frequency_hz,
    }
    if (count := len(changes.get("aoa_deg", grants))) != len(grants):
        raise InputError("wrong_shape", f"aoa_deg has {count} values; expected {len(grants)}, one a grant")
    return Scenario(**usual | changes)


def send(
    setup: Setup,
    snr_db: float | None,
    num_slots: int | None,
    seed: int,
    transport_blocks: Mapping[str, ArrayLike] | None = None,
) -> PuschSimulation:
    draws, (carrier, grants, _) = Draws.of(seed), setup
    scenario = scenario_of(setup, draws.setup)
    if num_slots is not None:
        check_integer("num_slots", num_slots, 1)
    given = _given_blocks(grants, transport_blocks)
    slots = [carrier.after(index) for index in range(num_slots or 1)]
    cell = Cell(
        num_antennas=scenario.num_antennas,
        num_subcarriers=carrier.fft_size,
        cp_length=scenario.cp_length,
        prefixes=[prefix for slot in slots for prefix in slot.prefixes],
        antenna_spacing=scenario.antenna_spacing,
        active_subcarriers=carrier.bins.tolist(),
        users=(),
    )
    link = Link(cell, scenario, snr_db, draws)
    bits, grids = zip(
        *(_fill(slots, grant, given.get(grant.user_id), draws.payload) for grant in grants), strict=True
    )
    senders = np.repeat(np.arange(len(grants)), [grant.num_layers for grant in grants])
    received = link.send(np.concatenate(grids), senders.tolist())
    powers = np.sum(np.abs(received.channels) ** 2, axis=2) + np.finfo(float).tiny
    users = [
        SentUser(
            grant.user_id,
            float(link.cfo[k]),
            float(np.average(link.profile.delays[k], weights=powers[senders == k].sum(axis=0))),
            float(scenario.aoa_deg[k]),
            **{name: rows[0] if num_slots is None else rows for name, rows in bits[k].items()},
        )
        for k, grant in enumerate(grants)
    ]
    return PuschSimulation(received.stream.T, carrier, grants, PuschTruth(tuple(users), link.noise_variance))


def _given_blocks(grants: Sequence[Grant], blocks: Mapping[str, ArrayLike] | None) -> dict[str, Integer]:
    by_id = {grant.user_id: grant for grant in grants}
    if blocks is not None and not isinstance(blocks, Mapping):
        kind = type(blocks).__name__
        raise InputError("invalid_value", f"transport_blocks is a {kind}; expected blocks by user_id")
    if unknown := [name for name in blocks or () if name not in by_id]:
        raise InputError("unknown_user", f"transport_blocks names {unknown}; expected some of {[*by_id]}")
    return {
        name: checked_bits(by_id[name], "transport_blocks", block, by_id[name].transport_block_size)
        for name, block in (blocks or {}).items()
    }


def _fill(
    slots: list[Carrier], grant: Grant, given: Integer | None, rng: np.random.Generator
) -> tuple[dict[str, Integer], Complex]:
    """Return a user's bits [S, bits] by `SentUser`'s fields, and its grid [layers, 14·S, subcarriers]."""
    sizes = grant.transport_block_size, *grant.uci_bits
    blocks, *uci = (rng.integers(0, 2, (len(slots), size), np.uint8) for size in sizes)
    if given is not None:
        blocks[:] = given
    filled = (fill_grid(slot, grant, blocks[i], [part[i] for part in uci]) for i, slot in enumerate(slots))
    coded, grids = zip(*filled, strict=True)
    phases = np.concatenate([slot.symbol_phases for slot in slots])
    bits = {name: part for name, part in zip(PARTS, uci, strict=True) if part.size}
    bits |= {"transport_block": blocks, "coded_bits": np.stack(coded)}
    return bits, np.concatenate(grids, axis=1) * phases[:, None]
