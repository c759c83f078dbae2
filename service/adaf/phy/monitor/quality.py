"""What a frame has shown of each user, and how far that can be trusted."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from adaf.phy.demapping import SoftSymbols, symbol_error_rate
from adaf.phy.monitor.losses import lost_blocks, turn_chances
from adaf.phy.monitor.notices import Findings, Trouble, list_troubles
from adaf.phy.monitor.subcarriers import calibrated_variances
from adaf.phy.numerics.arrays import Integer, Mask, Real, any_along
from adaf.phy.tracking.alignment import PHASE, TIMING
from adaf.phy.tracking.motions import CRYSTAL
from adaf.phy.tracking.outcome import Outcome
from adaf.phy.tracking.steps import DOUBTFUL

# A chance of a wrong quarter turn that is ignored, and one that shows in the SINR as well as in the LLRs.
_NO_DOUBT, _NOTABLE_DOUBT = 2e-3, 0.25
_TROUBLED = (
    2  # What has cost a block may have bent the phase of those that stand, and cfo_std widens so much.
)
_ERRORLESS = 0.1  # Under this error variance, in squared half gaps, symbol errors are too few to count.
_USELESS = 100.0  # An error variance under which symbols say nothing: an SINR of -20 dB.
# A clock is reported once its deviation is this share of a crystal's error, or its error so many deviations.
_BETTER_KNOWN, _DEVIATIONS = 0.7, 3


@dataclass(frozen=True, slots=True, eq=False, kw_only=True)
class Followed:
    """One user through the frame. `variance` is the mean error of the data that it sent, or NaN with none."""

    status: str
    climbed: bool  # The first pass did not suffice.
    cfo: float
    cfo_std: float
    data: SoftSymbols
    variance: float
    block_variances: Real
    lost: Mask  # The blocks [B] that hold nothing of it, or fit no constellation.
    phases: Real  # In radians [B], its CFO's included.
    phase_noise: float  # The deviation that a block adds to that.
    delays: Integer
    delay_powers: Real  # Its pilots' relative power at each of the `delays`.
    drift: float  # Its mean timing over the frame, in samples after the pilots'.
    clock_ppm: float | None
    doppler_spread_hz: float | None


@dataclass(frozen=True, eq=False)
class Detected:
    """Results by index in the cell."""

    users: Mapping[int, Followed] = field(default_factory=dict)
    troubles: tuple[Trouble, ...] = ()

    def __or__(self, other: "Detected") -> "Detected":
        return Detected({**self.users, **other.users}, self.troubles + other.troubles)


def assess(outcome: Outcome, modulations: Mapping[int, str]) -> Detected:
    """Judge the users' blocks. The data of some users fit other `modulations` than were stated."""
    link, allocation, symbols, track = outcome.link, outcome.allocation, outcome.symbols, outcome.track
    silent, counts, turns = symbols.silent, allocation.counts, turn_chances(outcome)
    sending, lost = (counts > 0) & ~silent, lost_blocks(outcome)
    for k in modulations:
        lost[k] = sending[k]
    sound = sending & ~lost
    # A half turn spoils every bit, which counts twice. And the chance rests on a guess at how often radios
    # step, so one that is worth a warning leaves no bit worth having.
    turned = np.minimum(2 * turns + (turns / DOUBTFUL) ** 2, 1)
    erasures = np.where(lost | silent, 1.0, turned * (turned > _NO_DOUBT))
    # A symbol that says nothing is as far from the one sent as another drawn at random.
    errors = symbols.verdicts.error + 2 * erasures * (erasures > _NOTABLE_DOUBT)
    means, variances = allocation.mean(errors, sending), calibrated_variances(outcome, sound)
    rates = np.zeros(len(means))
    for k in np.flatnonzero(
        allocation.mean(symbols.verdicts.error, sound) > _ERRORLESS * allocation.gaps
    ).tolist():
        rates[k] = symbol_error_rate(
            variances[k][allocation.data[k] & sound[k, :, None]], allocation.modulations[k]
        )

    cfos, stds, spreads = _frequencies(outcome, lost, allocation.mean(erasures, sending))
    heard, profiles = sending | allocation.piloted, np.vecdot(link.taps, link.taps).real
    drifts = (np.vecdot(track.alignments[TIMING], heard) / heard.sum(axis=1)).tolist()
    standing, clocks = any_along(sound & (turns < 1 / 2), 1).tolist(), _clocks(outcome, profiles)
    errors, gone, users = np.where(counts > 0, errors, np.nan), lost | silent, {}
    for k, (user, data) in enumerate(zip(link.users, allocation.data, strict=True)):
        status = "low_sinr" if means[k] > _USELESS and rates[k] > 1 / 2 else "ok"
        if not standing[k] and k not in modulations and gone[k].any():
            status = "blocks_lost" if lost[k].any() else "not_detected"
        marks = erasures[k].repeat(counts[k]), silent[k].repeat(counts[k])
        users[user] = Followed(
            status=status,
            climbed=outcome.climbed,
            cfo=cfos[k],
            cfo_std=stds[k],
            data=SoftSymbols(symbols.values[k][data], variances[k][data], *marks),
            variance=float(means[k]) or np.nan,
            block_variances=errors[k],
            lost=gone[k],
            phases=track.alignments[PHASE, k],
            phase_noise=math.sqrt(track.walks[k]),
            delays=link.model.delays,
            delay_powers=profiles[k],
            drift=drifts[k],
            clock_ppm=clocks[k],
            doppler_spread_hz=spreads[k],
        )
    return Detected(users, tuple(list_troubles(outcome, Findings(lost, turns, rates, modulations))))


def _frequencies(
    outcome: Outcome, lost: Mask, erased: Real
) -> tuple[list[float], list[float], list[float | None]]:
    """Return the users' CFOs, their deviations and the Doppler spreads, given the shares `erased`."""
    link, track, cell = outcome.link, outcome.track, outcome.link.model.cell
    # Pilots that most of the data do not bear out may have been hit themselves, and then their errors add up.
    stds = np.hypot(track.cfo_stds, (erased > 1 / 2) * link.within_stds * math.sqrt(len(cell.bins)) / 2)
    stds *= _TROUBLED if lost.any() else 1
    if outcome.doppler is None:
        return track.cfos.tolist(), stds.tolist(), [None] * len(stds)
    shifts, spreads = (
        each * cell.num_subcarriers / (2 * np.pi * outcome.allocation.period) for each in outcome.doppler
    )
    shown = (track.variances[PHASE].min(axis=2) < np.inf).sum(axis=1) > 1
    hertz = zip((spreads * cell.subcarrier_spacing_hz).tolist(), shown.tolist(), strict=True)
    return (track.cfos + shifts).tolist(), stds.tolist(), [each if known else None for each, known in hertz]


def _clocks(outcome: Outcome, profiles: Real) -> list[float | None]:
    """Return how fast each user's clock runs, where the frame shows that better than crystals keep it."""
    timing, period, delays = outcome.track.lines[TIMING], outcome.allocation.period, outcome.link.model.delays
    variances = timing.rate_variances
    if outcome.track.doppler.any():
        # As its paths fade, a channel's mean delay moves through their spread. And a channel that is followed
        # takes up a clock's drift, as far as its delays reach.
        shares = profiles / (profiles.sum(axis=1, keepdims=True) + 1e-30)
        extents = shares @ delays**2 - (shares @ delays) ** 2 + 1 / outcome.allocation.widths
        variances = variances + outcome.track.doppler**2 * np.minimum(extents, len(delays) ** 2)
    shown = (variances < (_BETTER_KNOWN * CRYSTAL * period) ** 2) | (
        timing.rates**2 > _DEVIATIONS**2 * variances
    )
    return [
        float(rate) if known else None
        for rate, known in zip(-1e6 * timing.rates / period, shown, strict=True)
    ]
