"""The data behind the console's plots: a method's results, with what a radio engineer would look at."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from adaf.analysis.cost_curves import CostCurve, cost_curve, decibels
from adaf.analysis.frame_traces import Mark, Tiling, Trace, Tracer
from adaf.phy.errors import Notice
from adaf.phy.frame.geometry import spatial_frequency, steering
from adaf.phy.frame.model import CellModel
from adaf.phy.frame.views import lone_view
from adaf.phy.intake.framing import Layout, to_frame
from adaf.phy.intake.screening import screen
from adaf.phy.methods import DEFAULT_METHOD
from adaf.phy.monitor.quality import Detected
from adaf.phy.numerics.arrays import Complex, Integer, Real
from adaf.phy.receiver import Include, Receiver
from adaf.phy.results import Detection, Estimate, Stage, UserDetection, UserEstimate

MOST_ANGLES = 2881


@dataclass(frozen=True, slots=True, eq=False)
class UserInspection:
    """One user: its sector as the cell has it, its results, and its curves from its richest pilot block.

    `beam_db` is the power that the user's branches, combined by MRC, pass from a plane wave at each angle,
    in dB from its peak. The results are `detect`'s for a frame, and `estimate`'s for a block. `grid` shows
    where it sends, in tiles. Only a layer of an NR slot has `grant_id` and what follows it.
    """

    user_id: str
    status: str
    aoa_deg: float | None
    angular_spread_deg: float | None
    modulation: str
    cfo: float | None
    cfo_hz: float | None
    cfo_std: float | None
    delay: float | None
    clock_ppm: float | None
    doppler_spread_hz: float | None
    sinr_db: float | None
    evm: float | None
    symbols: Complex | None
    equalized: Complex | None
    beam_db: Real | None
    cost: CostCurve
    grid: Integer
    trace: Trace | None
    stage: Stage | None
    phase_noise_deg: float | None
    grant_id: str | None = None
    crc_ok: bool | None = None
    required_sinr_db: float | None = None
    harq_ack: Integer | None = None
    csi1: Integer | None = None
    csi2: Integer | None = None


@dataclass(frozen=True, slots=True, eq=False)
class Inspection:
    """`spectrum_db` is a unit beam's power at each of `angles_deg`, over the mean power of one antenna."""

    method: str
    max_cfo: float
    num_blocks: int
    num_antennas: int
    num_subcarriers: int
    subcarrier_spacing_hz: float
    tiling: Tiling
    angles_deg: Real
    spectrum_db: Real
    users: tuple[UserInspection, ...]
    warnings: tuple[Notice, ...]


def inspect(
    receiver: Receiver,
    samples: ArrayLike,
    *,
    method: str = DEFAULT_METHOD,
    user_ids: Sequence[str] | None = None,
    max_cfo: float = 0.5,
    ignore_antennas: Sequence[int] = (),
    layout: Layout | None = None,
) -> Inspection:
    """Run `method` on a block [N, M], a frame [B, N, M] or a stream. Raises `InputError` on bad input."""
    receiver.cell.check_search(max_cfo)
    framed = to_frame(samples, receiver.cell, layout, field="frame", max_cfo=max_cfo)
    cell, frame = receiver.cell, framed.frame
    clean = screen(frame, cell, ignore_antennas, field="frame")
    estimate = receiver.estimate(
        frame=frame, method=method, user_ids=user_ids, max_cfo=max_cfo, ignore_antennas=ignore_antennas
    )
    final: Estimate | Detection = estimate
    detected, advance = Detected(), framed.advance
    if len(frame) > 1 or cell.grid.data[:, 0].any():
        include = Include(llrs=False, equalized=True, block_sinr=True)
        # Not the blocks alone: the prefixes tell of lost samples, and of steps in phase.
        final, detected = receiver._detect(
            samples, method, user_ids, max_cfo, include, ignore_antennas, layout
        )
        advance = 0
    model, tracer = CellModel(cell, clean.dropped), Tracer(cell, len(frame), framed.advance)
    angles = scan_angles(cell.num_antennas * cell.antenna_spacing)
    waves = steering(model.antennas, spatial_frequency(angles, cell.antenna_spacing))

    def describe(index: int, first: UserEstimate, last: UserEstimate | UserDetection) -> UserInspection:
        user, view = cell.users[index], lone_view(cell, index)
        own, block = CellModel(view.cell, clean.dropped), clean.frame[view.block]
        weights = beam_db = trace = None
        if first.weights is not None and first.cfo is not None:
            weights = first.weights[model.antennas].astype(np.complex128)
            pilot = own.pilot_bases[0].vectors * own.rotation(first.cfo)
            beam_db = beam_pattern(waves @ weights, pilot.conj() @ block @ weights)
        data = last if isinstance(last, UserDetection) else UserDetection(last.user_id, last.status)
        if data.symbols is not None:
            trace = tracer.trace(index, data, detected.users[index], detected.troubles)
            # A cause that diagnosis found is not among the detector's own marks.
            own_codes = {trouble.code for trouble in detected.troubles}
            causes = (warning for warning in final.warnings if warning.code not in own_codes)
            trace = replace(trace, marks=trace.marks + marks_of(causes, last.user_id))
        return UserInspection(
            last.user_id,
            last.status,
            aoa_deg=user.aoa_deg,
            angular_spread_deg=user.angular_spread_deg,
            modulation=user.modulation or cell.modulation,
            cfo=last.cfo,
            cfo_hz=last.cfo_hz,
            cfo_std=last.cfo_std,
            delay=None if last.delay is None else last.delay - advance,
            clock_ppm=last.clock_ppm,
            doppler_spread_hz=last.doppler_spread_hz,
            sinr_db=last.sinr_db,
            evm=data.evm,
            symbols=data.symbols,
            equalized=data.equalized,
            beam_db=beam_db,
            cost=cost_curve(own, block, 0, method=method, max_cfo=max_cfo, cfo=first.cfo, weights=weights),
            grid=tracer.tiles(index),
            trace=trace,
            stage=last.stage,
            phase_noise_deg=float(np.degrees(detected.users[index].phase_noise)) if trace else None,
        )

    return Inspection(
        method,
        max_cfo=max_cfo,
        num_blocks=len(frame),
        num_antennas=cell.num_antennas,
        num_subcarriers=cell.num_subcarriers,
        subcarrier_spacing_hz=cell.subcarrier_spacing_hz,
        tiling=tracer.tiling,
        angles_deg=angles.astype(np.float32),
        spectrum_db=angular_spectrum(waves, clean.frame),
        users=tuple(map(describe, cell.user_indices(user_ids), estimate.users, final.users)),
        warnings=tuple(dict.fromkeys((*framed.warnings, *final.warnings))),
    )


def marks_of(warnings: Iterable[Notice], user_id: str) -> tuple[Mark, ...]:
    own = (warning for warning in warnings if user_id in warning.user_ids or not warning.user_ids)
    return tuple(Mark(warning.code, warning.blocks) for warning in own if warning.blocks)


def scan_angles(aperture: float) -> Real:
    """Return angles from 0 to 180°, about four to a beam's width. `aperture` is in wavelengths."""
    return np.linspace(0, 180, 721 if aperture <= 64 else 1441 if aperture <= 128 else MOST_ANGLES)


def angular_spectrum(waves: Complex, frame: Complex) -> Real:
    """Scan an untapered beam over the frame (Bartlett's spectrum). White noise alone reads 0 dB."""
    rows = frame.reshape(-1, frame.shape[2])
    gram = (rows.conj().T @ rows).astype(np.complex128)
    return decibels(np.einsum("am,am->a", waves @ gram, waves.conj()).real, np.trace(gram).real)


def beam_pattern(responses: Complex, channels: Complex) -> Real:
    """Combine branches' `responses` [angles, Q] by their `channels` [L, Q]: the mean over the subcarriers."""
    power = np.sum(np.abs(responses @ channels.conj().T) ** 2, axis=1)
    return decibels(power, power.max())
