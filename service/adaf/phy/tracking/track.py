"""Each user's phase, timing and gain through the frame, and the CFO that they imply."""

from dataclasses import dataclass, replace

import numpy as np

from adaf.phy.allocation import Allocation
from adaf.phy.numerics.arrays import Complex, Integer, Mask, Real, any_along
from adaf.phy.records import CFO_PER_WALK, ChannelEstimate
from adaf.phy.tracking.alignment import FROM_DATA, FROM_PILOTS, GAIN, PHASE, TIMING
from adaf.phy.tracking.distortion import TERMS
from adaf.phy.tracking.lines import STEP_COST, Lines, Series, follow
from adaf.phy.tracking.motions import level_motions, phase_motions, pooled_costs
from adaf.phy.tracking.offsets import Offsets, pool, reconcile, scatter_costs, with_pilots
from adaf.phy.tracking.steps import carried, step_costs, torn_blocks

PHASE_STEP = np.pi / 8  # A smaller step is part of the phase noise.
MOVING = 1e-4  # The least movement that counts.
# Its share in each quantity. That in the phase is taken to be less, so that phase noise still shows.
_SHARES_OF_MOVEMENT = np.array([1 / 40, 1 / 8, 1 / 8])[:, None, None]
# The periods modulo which data and pilots show a phase, and the other quantities.
_TURNS, _UNWRAPPED = np.array([np.pi / 2, 2 * np.pi]), np.zeros(2)
_PHASE_PER_CFO = np.pi / np.sqrt(
    3
)  # One block's phase has this standard deviation for each unit of its CFO's.
_LOPSIDED = 0.3  # How far a channel's power may lie off the middle of its band, over the band's RMS width.
_GAIN_BIAS = 8  # A fit to noisy pilots is shrunk or swollen, which multiplies the variance of their gain.
_BARRED = 1e6  # A cost that no evidence outweighs.
_MOST_GAIN = 20.0  # In nepers, which keeps powers inside single precision.
_EXACT = 1e-14  # No measurement in single precision has a smaller variance.


@dataclass(frozen=True, eq=False, kw_only=True)
class Track:
    """What K users' B blocks have shown, and the best fit to that.

    Attributes:
        measured: Each block's own alignment, and `variances`, as in `Measured`. A missing one's is infinite.
        offsets: Each block's own CFO.
        scales: Each block's errors over those that were predicted [K, B], or NaN if it has shown none.
        disturbances: The error variance of a block that is far worse than its user's others [K, B], or 0.
        silent: The users [K] of whom nothing was heard in the latest block.
        distortion: The sum of the `Distortion.equations` so far.
        doppler: The spread of each user's channel [K], in radians a block.
        movement: The share by which that changes from one measurement of it to the next [K].
        alignments: The best guess at every block, measured or not, [3, K, B].
        lines: The last fit of the phase, the timing and the gain, over the blocks that it took in.
        within: The CFOs [K] that blocks show by themselves, and their variances.
        walks: The variance that phase noise adds to each user's phase over a block [K].
        torn: The blocks of that fit inside which the phase has stepped.
        spacing: The blocks' true spacing over the stated one, if it shows. The `cfos` are then those within.
    """

    measured: Real
    variances: Real
    offsets: Offsets
    scales: Real
    disturbances: Real
    silent: Mask
    distortion: Complex
    doppler: Real
    movement: Real
    alignments: Real
    cfos: Real
    cfo_stds: Real
    within: tuple[Real, Real]
    walks: Real
    lines: tuple[Lines, ...] = ()
    torn: Mask | bool = False
    spacing: float | None = None


def start_track(link: ChannelEstimate, allocation: Allocation) -> Track:
    """Return what the pilots foretell. Their own blocks lie on that line until they are measured."""
    users, blocks = shape = allocation.counts.shape
    alignments, variances = np.zeros((3, *shape)), np.full((3, *shape, 2), np.inf)
    times = allocation.times - link.origins[:, None] / allocation.period
    alignments[PHASE] = _turn(link, allocation) * link.cfos[:, None] * times
    own = allocation.piloted[:, link.blocks]
    spreads = own.sum(axis=1) * (_PHASE_PER_CFO * link.within_stds) ** 2
    variances[..., FROM_PILOTS][:, :, link.blocks] = np.where(
        own, spreads[:, None] * _units(allocation), np.inf
    )
    variances[GAIN] *= _GAIN_BIAS
    return Track(
        measured=np.repeat(alignments[..., None], 2, axis=3),
        variances=variances,
        offsets=Offsets(np.repeat(link.within_cfos[:, None], blocks, axis=1), np.zeros(shape)),
        scales=np.full(shape, np.nan),
        disturbances=np.zeros(shape),
        silent=np.zeros(users, bool),
        distortion=np.zeros((users, TERMS, TERMS + 1), complex),
        doppler=np.zeros(users),
        movement=np.zeros(users),
        alignments=alignments,
        cfos=link.cfos,
        cfo_stds=link.within_stds,
        within=(link.within_cfos, link.within_stds**2),
        walks=np.zeros(users),
    )


def refit(
    link: ChannelEstimate,
    allocation: Allocation,
    track: Track,
    window: Integer | slice = slice(None),
    *,
    step_evidence: Real | None = None,
    phase_only: bool = False,
) -> Track:
    """Fit the measurements in a `window` of ascending blocks. `step_evidence` is as in `Series`.

    With `phase_only`, the last fit of timing and gain stands. It must have had the same window.
    """
    times, measured, units = allocation.times[window], track.measured[:, :, window], _units(allocation)
    disturbances, turn, period = track.disturbances[:, window], _turn(link, allocation), allocation.period
    variances = track.variances[:, :, window] + (disturbances * units + _EXACT)[..., None]
    variances[..., FROM_DATA] += _SHARES_OF_MOVEMENT * track.movement[:, None] * units
    moving = track.movement > MOVING
    timing, gain = (
        track.lines[TIMING:] if phase_only else _fit_levels(times, measured, variances, moving, period)
    )

    offsets = with_pilots(Offsets._make(each[:, window] for each in track.offsets), link)
    (within, spreads), motions = pool(offsets), phase_motions(len(moving))
    rates, tilts = turn * within, CFO_PER_WALK * motions.wander
    # How far a drifting CFO may be, at some time, from where blocks at another have shown it.
    drifted = motions.drift[0] * (times[-1] - times[0]) / turn**2
    # Phase noise tilts each block its own way. So does movement.
    scatter = scatter_costs(offsets, tilts) * ~moving[:, None]
    priors = pooled_costs(motions.cost, track.lines[PHASE].fits - scatter) if track.lines else motions.cost
    rate_variance = motions.rate_variance * rates[:, None] ** 2 + turn**2 * (
        spreads[:, None] + tilts + drifted
    )
    motions = motions._replace(rate_variance=rate_variance, cost=priors + scatter)
    # Samples that are lost turn the phase by what the user's frequency would have added in them.
    known = -timing.steps.cumsum(axis=1) * (allocation.centres + rates / period)[:, None]
    costs, torn = step_costs(disturbances > 0, variances[PHASE], timing.steps, gain.steps), track.torn
    if step_evidence is not None:
        torn = torn_blocks(step_evidence, (disturbances > 0) & np.isinf(variances[PHASE, ..., FROM_DATA]))
        variances[PHASE, :, torn, FROM_DATA] = np.inf
        step_evidence = carried(step_evidence, any_along(np.isfinite(variances[PHASE]), 2))
    evidence = np.zeros((*costs.shape, 1)) if step_evidence is None else step_evidence
    series = Series(times, measured[PHASE] - known[..., None], variances[PHASE], _TURNS, costs, evidence)
    phase = follow(series, rates, motions)

    alignments = track.alignments.copy()
    alignments[:, :, window] = phase.levels + known, timing.levels, gain.levels.clip(-_MOST_GAIN, _MOST_GAIN)
    walks, shares = motions.wander[0, phase.model], offsets.weights / offsets.weights.sum(axis=1)[:, None]
    steady = (walks == 0) & (drifted[phase.model] == 0)
    mean_rates = phase.rates if steady.all() else np.where(steady, phase.rates, _slopes(phase, series))
    # A clock's error gives each subcarrier its own CFO. A band about the carrier reports the carrier's.
    centres, widths = allocation.centres, allocation.widths
    cfos, stds, spacing = reconcile(
        within,
        np.maximum(spreads, CFO_PER_WALK * walks * np.vecdot(shares, shares))
        + drifted[phase.model]
        + (_LOPSIDED * timing.rates / turn) ** 2 * widths,
        (mean_rates + timing.rates * centres * (centres**2 < widths / 4)) / turn,
        # A frame shows a moving user's mean shift to about half its spread.
        (phase.rate_variances + track.doppler**2 / 4) / turn**2,
        period,
    )
    lines = phase, timing, gain
    return replace(
        track,
        alignments=alignments,
        cfos=cfos,
        cfo_stds=stds,
        within=(within, spreads),
        walks=walks,
        lines=lines,
        torn=torn,
        spacing=spacing,
    )


def _fit_levels(
    times: Real, measured: Real, variances: Real, moving: Mask, period: int
) -> tuple[Lines, Lines]:
    """Follow the timings and the gains, as one series of twice the users."""
    users, motions = len(moving), level_motions(len(moving), period)
    # A fading channel changes its own gain and timing. Were they followed here too, the two would trade
    # without end.
    if moving.any():
        barred = np.tile(moving, 2)[:, None] & (motions.wander > 0)
        motions = motions._replace(cost=np.where(barred, _BARRED, motions.cost))
    costs = np.full((2 * users, len(times)), STEP_COST)
    values, noise = (np.concatenate([each[TIMING], each[GAIN]]) for each in (measured, variances))
    lines = follow(
        Series(times, values, noise, _UNWRAPPED, costs, 0 * costs[..., None]), np.zeros(2 * users), motions
    )
    return Lines._make(each[:users] for each in lines), Lines._make(each[users:] for each in lines)


def _slopes(phase: Lines, series: Series) -> Real:
    """Return the slope of the straight line that lies nearest each user's phase, unless that steps."""
    measured = np.isfinite(series.variances).any(axis=2)
    middles = measured @ series.times / np.maximum(measured.sum(axis=1), 1)
    times = (series.times - middles[:, None]) * measured
    inertia = np.vecdot(times, times)
    slopes = np.vecdot(times, phase.levels) / (inertia + 1e-30)
    return np.where((inertia > 0) & (np.abs(phase.steps) < PHASE_STEP).all(axis=1), slopes, phase.rates)


def _turn(link: ChannelEstimate, allocation: Allocation) -> float:
    """Return the phase that a CFO of 1 adds in a block."""
    return 2 * np.pi * allocation.period / link.model.cell.num_subcarriers


def _units(allocation: Allocation) -> Real:
    """Return what turns a variance in radians squared into that of each quantity, [3, K, 1]."""
    units: Real = allocation.widths ** np.array([[0], [-1], [0]])
    return units[..., None]
