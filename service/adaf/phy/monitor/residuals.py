"""Faults too slight for screening to see, which show once the pilots are taken off the block."""

import numpy as np
from scipy import ndimage

from adaf.phy.errors import name_runs
from adaf.phy.intake.faults import CARRIER_LEAK
from adaf.phy.monitor.suspect import Cause, Suspect
from adaf.phy.numerics.arrays import Complex, Real
from adaf.phy.sync.rough_fit import rough_fit

_FIT_WORK = 16  # What a rough fit costs for each value and user, in transforms.
_STANDING_OUT = 5.0  # Noise alone spreads the antennas over less than this.
_MATERIAL = 0.01  # Of a user's energy.
# A DC offset's power exceeds these multiples of the busiest subcarrier's residual, of the block's power, and
# of the whole residual.
_OVER_BUSIEST, _OF_POWER, _OF_RESIDUAL = 5, 1e-3, 0.5
# A bad antenna's residual exceeds the median one so many times, and is this share of its power. That tells
# only where the pilots leave under the last share of a typical antenna.
_OVER_MEDIAN, _UNEXPLAINED, _CLEAN = 4, 0.35, 0.15


def residual_faults(suspect: Suspect) -> list[Cause]:
    suspect.budget.spend(_FIT_WORK * suspect.block.size * len(suspect.grids))
    offset, residual, cfos, leaked = rough_fit(suspect.cell, suspect.block, suspect.max_cfo)
    left, power = (np.mean(np.abs(values) ** 2, axis=0) for values in (residual, suspect.block - offset))
    causes = []
    # By chance, the mean of the residual holds as much as any other subcarrier does.
    busiest = np.max(np.sum(np.abs(np.fft.fft(residual, axis=0, norm="forward")) ** 2, axis=1))
    steady = np.sum(np.abs(offset) ** 2)
    if steady > max(_OVER_BUSIEST * busiest, _OF_POWER * power.sum(), _OF_RESIDUAL * left.sum()):
        level = 10 * np.log10(steady / power.sum())
        detail = (
            f"the antennas have a DC offset of {level:.0f} dB against the signal; take it off at the radio"
        )
        causes.append(Cause(CARRIER_LEAK.code, CARRIER_LEAK.detail) if leaked else Cause("dc_offset", detail))
    strange = (left > _OVER_MEDIAN * np.median(left)) & (left > _UNEXPLAINED * power)
    if strange.any() and np.median(left / power) < _CLEAN:
        named = suspect.model.antennas[strange].tolist()
        detail = f"the pilots explain little of {name_runs('antenna', named)}, unlike the others"
        causes.append(
            Cause(
                "noise_only_antennas",
                detail,
                ("ignore_antennas",),
                {"ignore_antennas": sorted([*named, *suspect.model.dropped])},
            )
        )
    return causes or _out_of_step(suspect, residual, cfos)


def _out_of_step(suspect: Suspect, residual: Complex, cfos: Real) -> list[Cause]:
    """Look for pilots just outside the taps, on some antennas and not on the others."""
    model, delays = suspect.model, suspect.cell.delays
    signals = model.time_signal(model.pilots[:, 0] / np.linalg.norm(model.pilots[:, 0], axis=1)[:, None])
    powers = (np.abs(suspect.block) ** 2).sum(axis=0) / len(signals)
    for way, outside in (("later", delays[-1] + 1), ("earlier", delays[0] - 1)):
        matched = (np.roll(signals, outside, axis=1) * model.rotation(cfos)).conj() @ residual
        outside_taps = np.mean(np.abs(matched) ** 2, axis=0)
        # Radios are out of step in groups, and an antenna in a fade hides among its neighbours.
        odd = ndimage.median_filter(
            outside_taps > _STANDING_OUT * np.quantile(outside_taps, 0.25), 3, mode="mirror"
        )
        material = np.median(outside_taps[odd] / powers[odd]) > _MATERIAL if odd.any() else False
        if material and np.median(outside_taps[odd]) > 2 * _STANDING_OUT * np.median(outside_taps[~odd]):
            detail = (
                f"the pilots reach {name_runs('antenna', model.antennas[odd])} a sample or more {way} than "
                "the others, and fall outside the taps there; align the radios, or leave num_taps out"
            )
            return [Cause("antennas_out_of_step", detail, ("num_taps",))]
    return []
