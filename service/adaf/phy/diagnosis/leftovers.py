"""Faults too slight for screening to see, which show once the pilots are taken off the block."""

import numpy as np
from scipy import ndimage

from adaf.phy.diagnosis.case import Case, Slip
from adaf.phy.errors import name_runs
from adaf.phy.intake.faults import CARRIER_LEAK
from adaf.phy.intake.rough_fit import rough_fit
from adaf.phy.numerics.arrays import Complex, Real

_STANDING_OUT = 5.0  # Noise alone spreads the antennas over less than this.
_MATERIAL = 0.01  # Of a user's energy.


def leftovers(case: Case) -> list[Slip]:
    offset, residual, cfos, leaked = rough_fit(case.cell, case.block, case.max_cfo)
    left, power = (np.mean(np.abs(values) ** 2, axis=0) for values in (residual, case.block - offset))
    slips = []
    # By chance, the mean of the residual holds as much as any other subcarrier does.
    busiest = np.max(np.sum(np.abs(np.fft.fft(residual, axis=0, norm="forward")) ** 2, axis=1))
    steady = np.sum(np.abs(offset) ** 2)
    if steady > max(5 * busiest, 1e-3 * power.sum(), 0.5 * left.sum()):
        level = 10 * np.log10(steady / power.sum())
        detail = (
            f"the antennas have a DC offset of {level:.0f} dB against the signal; take it off at the radio"
        )
        slips.append(Slip(CARRIER_LEAK.code, CARRIER_LEAK.detail) if leaked else Slip("dc_offset", detail))
    strange = (left > 4 * np.median(left)) & (left > 0.35 * power)
    if strange.any() and np.median(left / power) < 0.15:
        detail = "noise only, or far out of calibration; use ignore_antennas"
        slips.append(
            Slip("noise_only_antennas", f"{name_runs('antenna', case.model.antennas[strange])}: {detail}")
        )
    return slips or _out_of_step(case, residual, cfos)


def _out_of_step(case: Case, residual: Complex, cfos: Real) -> list[Slip]:
    """Look for pilots just outside the taps, on some antennas and not on the others."""
    model, delays = case.model, case.cell.delays
    signals = model.time_signal(model.pilots[:, 0] / np.linalg.norm(model.pilots[:, 0], axis=1)[:, None])
    powers = (np.abs(case.block) ** 2).sum(axis=0) / len(signals)
    for way, outside in (("later", delays[-1] + 1), ("earlier", delays[0] - 1)):
        matched = (np.roll(signals, outside, axis=1) * model.rotation(cfos)).conj() @ residual
        heard = np.mean(np.abs(matched) ** 2, axis=0)
        # Radios are out of step in groups, and an antenna in a fade hides among its neighbours.
        odd = ndimage.median_filter(heard > _STANDING_OUT * np.quantile(heard, 0.25), 3, mode="mirror")
        material = np.median(heard[odd] / powers[odd]) > _MATERIAL if odd.any() else False
        if material and np.median(heard[odd]) > 2 * _STANDING_OUT * np.median(heard[~odd]):
            detail = (
                f"the pilots reach {name_runs('antenna', model.antennas[odd])} a sample or more {way} than "
                "the others, and fall outside the taps there; align the radios, or leave num_taps out"
            )
            return [Slip("antennas_out_of_step", detail)]
    return []
