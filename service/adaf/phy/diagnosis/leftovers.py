"""Faults too slight for screening to see, which show once the pilots are taken off the block."""

import numpy as np

from adaf.phy.diagnosis.case import Case, Slip
from adaf.phy.errors import name_runs
from adaf.phy.intake.rough_fit import rough_fit


def leftovers(case: Case) -> list[Slip]:
    offset, residual = rough_fit(case.cell, case.block, case.max_cfo)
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
        slips.append(Slip("dc_offset", detail))
    strange = (left > 4 * np.median(left)) & (left > 0.35 * power)
    if strange.any() and np.median(left / power) < 0.15:
        detail = "noise only, or far out of calibration; use ignore_antennas"
        slips.append(
            Slip("noise_only_antennas", f"{name_runs('antenna', case.model.antennas[strange])}: {detail}")
        )
    return slips
