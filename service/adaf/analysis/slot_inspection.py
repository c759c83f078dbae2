"""An NR slot, inspected: the results of `decode_pusch`, and curves measured on the samples beside them."""

from collections.abc import Iterator, Sequence
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from adaf.analysis.frame_traces import DATA, MOST_TILES, PILOTS, Tiling, Trace
from adaf.analysis.inspection import (
    Inspection,
    UserInspection,
    angular_spectrum,
    beam_pattern,
    marks_of,
    scan_angles,
)
from adaf.analysis.slot_traces import SlotMeter, decide, phase_noise, sinr_db
from adaf.nr import Carrier, Grant, decode_pusch
from adaf.nr.carrier import SYMBOLS_PER_SLOT
from adaf.nr.grid import data_mask, dmrs_grid
from adaf.nr.results import PuschUser
from adaf.nr.samples import as_stream
from adaf.phy.frame.cell import Cell
from adaf.phy.frame.geometry import spatial_frequency, steering
from adaf.phy.methods import DEFAULT_METHOD
from adaf.phy.numerics.arrays import Integer, Real, power


def inspect_slot(
    samples: ArrayLike,
    carrier: Carrier,
    grants: Sequence[Grant],
    *,
    start: int | Literal["auto"] | None = None,
    cell: Cell | None = None,
    max_cfo: float = 0.5,
) -> Inspection:
    """Take what `decode_pusch` takes, and describe each layer as a user, with its grant's results."""
    decoded = decode_pusch(
        samples, carrier, grants, start=start, cell=cell, max_cfo=max_cfo, include_equalized=True
    )
    stream = as_stream(samples, cell.num_antennas if cell else None)
    meter, antennas = SlotMeter(stream, carrier, decoded.start), stream.shape[1]
    spacing = cell.antenna_spacing if cell else Cell.antenna_spacing
    angles = scan_angles(antennas * spacing)
    waves = steering(np.arange(antennas), spatial_frequency(angles, spacing))
    known = {user.user_id: user for user in cell.users} if cell else {}
    tiling = Tiling(1, -(-carrier.num_subcarriers // MOST_TILES), int(carrier.bins[0]))
    columns = np.arange(carrier.num_subcarriers) // tiling.subcarriers

    def describe(grant: Grant, user: PuschUser) -> Iterator[UserInspection]:
        data, stored = data_mask(carrier, grant), known.get(grant.user_id)
        rows, places = np.nonzero(data)
        decided = None if user.equalized is None else decide(user.equalized, grant.bits_per_symbol)
        for layer, dmrs in enumerate(dmrs_grid(carrier, grant)):
            symbols = equalized = trace = beam_db = channel = None
            if user.equalized is not None and decided is not None:
                symbols, equalized = (each[layer :: grant.num_layers] for each in (decided, user.equalized))
                channel = meter.channel(grant, user, dmrs, data, symbols)
                errors = power(equalized - symbols)
                evms = np.sqrt(_means(errors, columns[places], columns[-1] + 1))
                trace = Trace(
                    sinr_db(_means(errors, rows, SYMBOLS_PER_SLOT), grant.bits_per_symbol),
                    channel.phase_deg,
                    None if grant.transform_precoding else evms,
                    channel.delays,
                    channel.delay_power_db,
                    marks_of(decoded.warnings, grant.user_id),
                )
                beam_db = beam_pattern(waves @ meter.whitener, channel.taps)
            grid = np.zeros((SYMBOLS_PER_SLOT, columns[-1] + 1), np.uint8)
            for kind, sent in ((PILOTS, dmrs), (DATA, data)):
                blocks, subcarriers = np.nonzero(sent)
                grid[blocks, columns[subcarriers]] |= kind
            yield UserInspection(
                grant.user_id if grant.num_layers == 1 else f"{grant.user_id} (layer {layer})",
                user.status,
                aoa_deg=stored.aoa_deg if stored else None,
                angular_spread_deg=stored.angular_spread_deg if stored else None,
                modulation=grant.modulation,
                cfo=user.cfo,
                cfo_hz=user.cfo_hz,
                cfo_std=user.cfo_std,
                delay=user.delay,
                clock_ppm=None,
                doppler_spread_hz=user.doppler_spread_hz,
                sinr_db=user.sinr_db,
                evm=user.evm,
                symbols=symbols,
                equalized=equalized,
                beam_db=beam_db,
                cost=meter.cost(grant, user, dmrs, channel, max_cfo),
                grid=grid,
                trace=trace,
                stage=user.stage,
                phase_noise_deg=phase_noise(channel, trace.marks) if channel and trace else None,
                grant_id=grant.user_id,
                crc_ok=user.crc_ok,
                required_sinr_db=user.required_sinr_db,
                harq_ack=user.harq_ack,
                csi1=user.csi1,
                csi2=user.csi2,
            )

    return Inspection(
        DEFAULT_METHOD,
        max_cfo=max_cfo,
        num_blocks=SYMBOLS_PER_SLOT,
        num_antennas=antennas,
        num_subcarriers=carrier.fft_size,
        subcarrier_spacing_hz=float(carrier.subcarrier_spacing_hz),
        tiling=tiling,
        angles_deg=angles.astype(np.float32),
        spectrum_db=angular_spectrum(waves, meter.samples[None]),
        users=tuple(layer for pair in zip(grants, decoded.users, strict=True) for layer in describe(*pair)),
        warnings=decoded.warnings,
    )


def _means(values: Real, groups: Integer, count: int) -> Real:
    """Return the mean of each group's values, and NaN for a group that has none."""
    sizes = np.bincount(groups, minlength=count)
    means: Real = np.bincount(groups, values, count) / np.where(sizes, sizes, np.nan)
    return means.astype(np.float32)
