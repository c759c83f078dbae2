"""The detector: from a method's links to each user's symbols, and what the frame has shown of it."""

from dataclasses import dataclass, field

import numpy as np

from adaf.phy.detection.alignment import PHASE, TIMING
from adaf.phy.detection.calibration import calibrate_subcarriers
from adaf.phy.detection.decisions import Decisions
from adaf.phy.detection.demapper import SoftSymbols
from adaf.phy.detection.held import detect_held
from adaf.phy.detection.quality import Trouble, block_doubts, review
from adaf.phy.detection.stretches import doppler
from adaf.phy.detection.tracker import Tracker
from adaf.phy.frame.cell import Cell
from adaf.phy.frame.grid import Grid
from adaf.phy.numerics.arrays import Complex, Integer, Mask, Real, power
from adaf.phy.records import ChannelEstimate

_TROUBLED = (
    2  # What has cost a block may have bent the phase of those that stand, and cfo_std widens so much.
)
_NOTABLE_DOUBT = 0.25  # A smaller chance of a wrong turn shows in the LLRs, but not in the SINR.


@dataclass(frozen=True, slots=True, eq=False)
class Followed:
    """One user through the frame. `variance` is its data's mean error, and NaN where it has none."""

    cfo: float
    cfo_std: float
    data: SoftSymbols
    variance: float
    block_variances: Real
    lost: Mask  # The blocks [B] that fit no constellation.
    hopeless: bool  # All its data are lost, or as likely on a wrong turn as not.
    phases: Real  # In radians [B], its CFO's included.
    delays: Integer
    delay_powers: Real  # Its pilots' relative power at each of the `delays`.
    drift: float  # Its mean timing over the frame, in samples after the pilots'.
    clock_ppm: float | None
    doppler_spread_hz: float | None


@dataclass(slots=True, eq=False)
class Detected:
    """Results by index in the cell."""

    users: dict[int, Followed] = field(default_factory=dict)
    troubles: list[Trouble] = field(default_factory=list)

    def status(self, user: int) -> str:
        """Return "ok", unless all the user's data are lost for a reason that leaves none of it standing."""
        codes = {trouble.code for trouble in self.troubles if trouble.user == user}
        if not codes & {"blocks_lost", "fell_silent"} or not self.users[user].hopeless:
            return "ok"
        return "blocks_lost" if "blocks_lost" in codes else "not_detected"


def detect(
    cell: Cell,
    grid: Grid,
    links: list[ChannelEstimate],
    frame: Complex,
    blocks: Integer,
    prefixes: Complex | None = None,
) -> Detected:
    """Detect `blocks` of the frame [B, N, M], which `grid` describes. `prefixes` are as in `Framed`."""
    detected = Detected()
    for link in links:
        decisions, tracker = Decisions(cell, grid, link), None
        if link.prior is None:
            detect_held(decisions, frame, blocks)
        else:
            tracker = Tracker(
                decisions, link.prior, frame if link.combiner is None else frame @ link.combiner, blocks
            )
            if prefixes is not None:
                tracker.hear_prefixes(prefixes if link.combiner is None else prefixes @ link.combiner)
        decisions.conclude()
        detected.troubles += review(decisions, tracker)
        calibrate_subcarriers(decisions)
        detected.users |= zip(decisions.link.users, _followed(decisions, tracker, blocks), strict=True)
    return detected


def _followed(decisions: Decisions, tracker: Tracker | None, blocks: Integer) -> list[Followed]:
    poses, cell, link = decisions.poses, decisions.cell, decisions.link
    wanted = np.bincount(blocks, minlength=len(poses.times)) > 0
    data, counts = decisions.grid.data & wanted[:, None], decisions.counts * wanted
    turns = poses.turn_doubts()
    doubts = block_doubts(decisions.lost, turns)
    standing = (counts > 0) & ~decisions.lost & (turns < 1 / 2)
    with np.errstate(invalid="ignore"):
        # A symbol that says nothing is as far from the one sent as another drawn at random.
        variances = decisions.verdicts.error * (counts > 0) / counts + 2 * doubts * (doubts > _NOTABLE_DOUBT)
        means = np.nansum(variances * counts, axis=1) / counts.sum(axis=1)
    spreads: list[float | None] = [None] * len(data)
    cfos, stds, _ = poses.reconciled
    if tracker is not None:
        per_radian = cell.num_subcarriers / (2 * np.pi * poses.period)
        shifts, widths = doppler(tracker.stretches, tracker.fading.spreads)
        cfos, hertz = cfos + shifts * per_radian, widths * per_radian * cell.subcarrier_spacing_hz
        spreads = [
            float(each) if shown else None for each, shown in zip(hertz, tracker.fading.shown(), strict=True)
        ]
    # Pilots that most of the data do not bear out may have been hit themselves, and then their errors add up.
    unconfirmed = np.vecdot(doubts, counts) > counts.sum(axis=1) / 2
    stds = np.where(unconfirmed, np.hypot(stds, link.within_stds * np.sqrt(len(cell.bins)) / 2), stds)
    stds = stds * (_TROUBLED if decisions.lost.any() else 1)
    clocks, sending = poses.clock_ppm(), (decisions.counts > 0) | decisions.piloted
    return [
        Followed(
            float(cfos[k]),
            float(stds[k]),
            SoftSymbols(
                decisions.values[k][own], decisions.variances[k][own], np.repeat(doubts[k], counts[k])
            ),
            float(means[k]),
            variances[k],
            decisions.lost[k],
            not standing[k].any(),
            poses.current[PHASE, k],
            link.model.delays,
            power(link.taps[k]).sum(axis=1),
            float(poses.current[TIMING, k, sending[k]].mean()),
            clocks[k],
            spreads[k],
        )
        for k, own in enumerate(data)
    ]
