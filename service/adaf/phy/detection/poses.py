"""Each user's phase, timing and gain through the frame, and the CFO and clock error that they imply."""

import numpy as np

from adaf.phy.detection.alignment import (
    FROM_DATA,
    FROM_PILOTS,
    GAIN,
    PHASE,
    TIMING,
    Heard,
    Measured,
    Sent,
    measure,
)
from adaf.phy.detection.lines import STEP_COST, Lines, Series, follow
from adaf.phy.detection.misfit import Alphabets
from adaf.phy.detection.motions import CRYSTAL, level_motions, phase_motions, pooled_costs
from adaf.phy.detection.offsets import Offsets, Reconciled
from adaf.phy.detection.slicing import pose_factors
from adaf.phy.detection.steps import ANY_TURN, carried, share_steps, shared_doubts, step_costs, torn_blocks
from adaf.phy.frame.grid import Grid
from adaf.phy.numerics.arrays import Complex, Integer, Mask, Real, any_along
from adaf.phy.records import CFO_PER_WALK, ChannelEstimate

_BARRED = 1e6  # A cost that no evidence outweighs.
# The periods modulo which data and pilots show a phase, and the other quantities.
_TURNS, _UNWRAPPED = np.array([np.pi / 2, 2 * np.pi]), np.zeros(2)

# One block's phase has this standard deviation for each unit of its CFO's.
_PHASE_PER_CFO = np.pi / np.sqrt(3)
_MOVING = 1e-4  # The least movement that counts.
# Its share in each quantity. That in the phase is taken to be less, so that phase noise still shows.
_SHARES_OF_MOVEMENT = np.array([1 / 40, 1 / 8, 1 / 8])[:, None, None]
_FURTHEST_JUMP = 16.0  # In samples. Beyond this, too much of the block is its neighbour's.
_TELLABLE = 1 / 8  # Of a block. A jump of twice this turns all subcarriers by quarter turns.
_TORN = 0.06  # Pilots whose CFO is this far from the data's have been hit by a step of some 20°.
_DEVIATIONS = 3  # What chance does not reach.
_BETTER_KNOWN = 0.7  # A clock is reported once its deviation is this share of a crystal's error.
_MOST_GAIN = 20.0  # In nepers, which keeps powers inside single precision.
_UNLOCKED = np.radians(15)  # As a standard deviation.
_JUMP, _WHOLE = 0.7, 0.2  # In samples: the least jump, and how near a whole number a clean one lies.
_EXACT = 1e-14  # No measurement in single precision has a smaller variance.


class Poses:
    """`current` [3, K, B] is the best guess at every block, measured or not. Times are in blocks.

    `movement` [K] is the share by which each user's channel changes from one measurement of it to the next,
    and `doppler` [K] its spread in radians a block.
    `disturbances` [K, B] is the error variance of a block beyond its neighbours'; its pose is as unsure.
    `step_evidence` [K, B, *] is what the prefixes have shown of steps of phase, as in `Series`.
    `widths` [K] is the mean square of a user's `frequencies` [K, A], in radians a sample.
    `pilots_misfit` says that the pilots' blocks were noisier than the data's.
    """

    def __init__(self, link: ChannelEstimate, grid: Grid, bands: Mask, tilted: Mask) -> None:
        """`grid` holds the link's users, in `bands` [K, A]. Only the `tilted` [K] can show a timing."""
        cell = link.model.cell
        self._link, self._grid = link, grid
        self.period = cell.num_subcarriers + cell.cp_length
        self.times, self._turn = grid.starts / self.period, 2 * np.pi * self.period / cell.num_subcarriers
        signed = 2 * np.pi * np.fft.fftfreq(cell.num_subcarriers)[cell.bins]
        # About the middle of its own band, a user's timing says nothing of its phase.
        self._centres = centres = bands @ signed / bands.sum(axis=1)
        self.frequencies = ((signed - centres[:, None]) * tilted[:, None]).astype(np.float32)

        self.current = np.zeros((3, *grid.data.shape[:2]))
        self.current[PHASE] = (
            self._turn * link.cfos[:, None] * (self.times - link.origins[:, None] / self.period)
        )
        self._measured = np.repeat(self.current[..., None], 2, axis=3)
        self._spreads = np.full(self._measured.shape, np.inf)
        self.offsets, self.disturbances = Offsets(link, len(self.times)), np.zeros(self.current.shape[1:])
        self.step_evidence: Real = np.zeros((*self.disturbances.shape, 1))
        self._levels_given = b""  # What the timings and the gains were last fitted to.
        self.pilots_misfit = False
        self._torn: Mask = np.zeros(len(self.times), bool)
        self.reconciled, self.lines = Reconciled(link.cfos, link.within_stds, None), list[Lines]()

        # The fit's own blocks lie on its line, until they are measured one by one.
        own = grid.has_pilot[:, link.blocks].any(axis=2)
        spread = own.sum(axis=1) * (_PHASE_PER_CFO * link.within_stds) ** 2
        self.widths = width = (bands * self.frequencies**2).sum(axis=1) / bands.sum(axis=1) + 1e-30
        self.movement, self.doppler = np.zeros((2, len(width)))
        # A clock's error gives each subcarrier its own CFO. A band about the carrier reports the carrier's.
        self._off_carrier = centres * (centres**2 < width / 4)
        # A variance in radians squared is that of each quantity [3, K, 1] times these.
        self._units = np.stack([np.ones_like(width), 1 / width, np.ones_like(width)])[..., None]
        self._phase_motions, self._level_motions = (
            phase_motions(len(width)),
            level_motions(len(width), self.period),
        )
        # How far a drifting CFO may be, at some time, from where blocks at another have shown it.
        self._drifted = self._phase_motions.drift[0] * np.ptp(self.times) / self._turn**2
        spreads = np.stack([spread, np.where(tilted, spread / width, np.inf), spread])[..., None]
        self._spreads[..., FROM_PILOTS][:, :, link.blocks] = np.where(own, spreads, np.inf)

    def measure(self, blocks: Integer, values: Complex, variances: Real, alphabets: Alphabets) -> Real:
        """Note what equalised `values` [K, S, A] show of `blocks` [S], given each user's constellation.

        Return the error variance [K] that symbols would gain if only what they showed before were heeded.
        """
        heard = Heard(values, variances, self.current[:, :, blocks])
        measured, spreads = self.trial(heard, blocks, alphabets)
        # Samples are lost for all users alike, so a jump that one has found is tried for the others. One that
        # was found in a later block may have come sooner.
        jumps = measured[TIMING, ..., FROM_DATA] - heard.expected[TIMING]
        jumped, shifts = np.abs(jumps) > _JUMP, _largest(jumps)
        if self.lines and self.lines[TIMING].steps.any():
            steps = _largest(self.lines[TIMING].steps)
            coming = np.append(steps[steps != 0], 0)[np.cumsum(steps != 0)[blocks]]
            shifts = np.where(shifts, shifts, coming)
        if (missed := (shifts != 0) & ~jumped).any():
            heard.expected[TIMING] += shifts
            again = self.trial(heard, blocks, alphabets)
            better = missed & (again.variances[PHASE, ..., FROM_DATA] < spreads[PHASE, ..., FROM_DATA] / 2)
            measured[:, better], spreads[:, better] = again.poses[:, better], again.variances[:, better]
        # Once a moving user's channel is fitted to a gain and a timing, they would only show themselves.
        index = np.s_[:, :, blocks]
        before, known = self._measured[index], self._spreads[index]
        if (moving := self.movement > _MOVING).any():
            kept = (known < np.inf) & moving[:, None, None]
            kept[PHASE] = False
            measured[kept], spreads[kept] = before[kept], known[kept]
        self._measured[index], self._spreads[index] = measured, spreads
        shown = spreads < np.inf
        changes = np.where(shown == (known < np.inf), (measured - before) ** 2 * shown, np.inf)
        added: Real = (changes / self._units[..., None]).sum(axis=(0, 2, 3)) / len(blocks)
        return added

    def trial(
        self, heard: Heard, blocks: Integer, alphabets: Alphabets, users: slice = slice(None)
    ) -> Measured:
        """Return what `measure` would note of some `users`, whom alone `heard` and `alphabets` describe."""
        measured = Measured(*np.empty((2, *heard.expected.shape, 2)))
        reach = min(_FURTHEST_JUMP, self._link.model.cell.num_subcarriers * _TELLABLE)
        sent = Sent(self._grid.pilots[users], self._grid.data[users], self.frequencies[users])
        measure(Heard._make(map(np.ascontiguousarray, heard)), blocks, sent, alphabets, reach, measured)
        return measured

    def forget(
        self, blocks: Integer, users: Mask | slice = slice(None), source: int | slice = slice(None)
    ) -> None:
        """Drop the measurements of `blocks`: of all users, or of those marked in `users` [K, S]."""
        chosen = np.zeros(self.current.shape[1:], bool)
        chosen[:, blocks] = True if isinstance(users, slice) else users
        self._spreads[:, chosen, source] = np.inf
        self.offsets.forget(chosen)

    def level(self, users: Mask) -> None:
        """Put down to fading whatever gain and timing the pilots of `users` [K] have shown."""
        self._measured[TIMING, users] = self._measured[GAIN, users] = 0
        self.current[TIMING, users] = self.current[GAIN, users] = 0
        self._levels_given = b""

    def follow(self) -> None:
        """Fit all measurements so far."""
        variances = self._spreads + (self.disturbances * self._units + _EXACT)[..., None]
        variances[..., FROM_DATA] += _SHARES_OF_MOVEMENT * self.movement[:, None] * self._units
        given = self._measured[TIMING:].tobytes() + variances[TIMING:].tobytes()
        timing, gain = (
            self.lines[TIMING:] if given == self._levels_given else self._follow_levels(variances[TIMING:])
        )
        self._levels_given = given
        self.lines = [self._follow_phase(variances[PHASE], timing.steps, gain.steps), timing, gain]
        # A frame shows a moving user's mean shift to about half its spread.
        variances = (self.lines[PHASE].rate_variances + self.doppler**2 / 4) / self._turn**2
        tilts = timing.rates * np.sqrt(self.widths) / self._turn
        rates = self._mean_rates() + timing.rates * self._off_carrier
        wobbles = CFO_PER_WALK * self.walks(), self._drifted[self.lines[PHASE].model]
        self.reconciled = self.offsets.reconcile(rates / self._turn, variances, self.period, tilts, wobbles)

    def _follow_levels(self, variances: Real) -> tuple[Lines, Lines]:
        """Follow the timings and the gains, as one series of twice the users."""
        motions, users, shape = self._level_motions, len(self.movement), (-1, *variances.shape[2:])
        # A fading channel changes its own gain and timing. Were they followed here too, the two would trade
        # without end.
        if (moving := self.movement > _MOVING).any():
            barred = np.tile(moving, 2)[:, None] & (motions.wander > 0)
            motions = motions._replace(cost=np.where(barred, _BARRED, motions.cost))
        costs, values = (
            np.full((2 * users, len(self.times)), STEP_COST),
            self._measured[TIMING:].reshape(shape),
        )
        series = Series(self.times, values, variances.reshape(shape), _UNWRAPPED, costs, 0 * costs[..., None])
        lines = follow(series, np.zeros(2 * users), motions)
        self.current[TIMING:] = lines.levels.reshape(2, users, -1)
        self.current[GAIN].clip(-_MOST_GAIN, _MOST_GAIN, out=self.current[GAIN])
        return Lines._make(each[:users] for each in lines), Lines._make(each[users:] for each in lines)

    def _follow_phase(self, variances: Real, timing_steps: Real, gain_steps: Real) -> Lines:
        within, spread = self.offsets.within()
        rates, motions = self._turn * within, self._phase_motions
        tilts = CFO_PER_WALK * motions.wander
        motions = motions._replace(
            rate_variance=motions.rate_variance * rates[:, None] ** 2
            + self._turn**2 * (spread[:, None] + tilts + self._drifted)
        )
        # Samples that are lost turn the phase by what the user's frequency would have added in them.
        known = -timing_steps.cumsum(axis=1) * (self._centres + rates / self.period)[:, None]
        costs, evidence = (
            step_costs(self.disturbances > 0, variances, timing_steps, gain_steps),
            self.step_evidence,
        )
        if evidence.any():
            self._torn = torn_blocks(evidence, (self.disturbances > 0) & np.isinf(variances[..., FROM_DATA]))
            variances[:, self._torn, FROM_DATA] = np.inf
            evidence = carried(evidence, any_along(np.isfinite(variances), 2))
        series = Series(
            self.times, self._measured[PHASE] - known[..., None], variances, _TURNS, costs, evidence
        )
        # Phase noise tilts each block its own way. So does movement.
        scatter = self.offsets.scatter_costs(tilts) * (self.movement <= _MOVING)[:, None]
        priors = pooled_costs(motions.cost, self.lines[PHASE].fits - scatter) if self.lines else motions.cost
        motions = motions._replace(cost=priors + scatter)
        lines = follow(series, rates, motions)
        if share_steps(lines.steps, costs):
            lines = follow(series, rates, motions)
        self.current[PHASE] = lines.levels + known
        return lines

    def turn_doubts(self) -> Real:
        """Return the chance [K, B] that a block's phase is wrong by quarter turns."""
        lines, pilots = self.lines[PHASE], np.isfinite(self._spreads[PHASE][..., FROM_PILOTS])
        # A step inside the only pilots passes for their CFO, and leaves no phase to count the turns from.
        # Samples lost there put the data at another timing, and leave the pilots noisy or between the two.
        within, spreads = self.offsets.within()
        gaps = np.abs(within - self._link.within_cfos)
        after = np.isfinite(self._spreads[PHASE, ..., FROM_DATA]).argmax(axis=1)
        shifts = self.current[TIMING, np.arange(len(after)), after]
        blended = self.pilots_misfit | (np.abs(shifts - np.rint(shifts)) > _WHOLE)
        torn = (gaps > _TORN + _DEVIATIONS * np.sqrt(spreads)) | (blended & (np.abs(shifts) > _JUMP)).any()
        unanchored = (pilots.sum(axis=1) < 2) & torn
        return np.where((unanchored[:, None] | self._torn) & ~pilots, ANY_TURN, shared_doubts(lines))

    def _mean_rates(self) -> Real:
        """Return the slope of the straight line that lies nearest each user's phase, unless that steps."""
        lines, measured = self.lines[PHASE], np.isfinite(self._spreads[PHASE]).any(axis=2)
        wandering = self._phase_motions.wander[0, lines.model] + self._phase_motions.drift[0, lines.model] > 0
        if not wandering.any():
            return lines.rates
        middles = measured @ self.times / np.maximum(measured.sum(axis=1), 1)
        times = (self.times - middles[:, None]) * measured
        inertia = np.vecdot(times, times)
        slopes = np.vecdot(times, lines.levels) / (inertia + 1e-30)
        return np.where((inertia > 0) & wandering & ~lines.steps.any(axis=1), slopes, lines.rates)

    def factors(self, blocks: Integer, *, undo: bool = False) -> Complex:
        """Return what the poses do to each symbol of `blocks`, or the inverse, [K, S, A]."""
        poses = self.current.take(blocks, axis=2)
        return pose_factors(-poses if undo else poses, self.frequencies)

    def unlocked(self) -> Mask:
        """Mark the blocks [K, B] whose data have shown next to nothing of their phase."""
        spreads = self._spreads[PHASE, ..., FROM_DATA]
        unlocked: Mask = np.isfinite(spreads) & (spreads > _UNLOCKED**2)
        return unlocked

    def walks(self) -> Real:
        """Return the variance [K] that phase noise adds to each user's phase over a block."""
        walks: Real = self._phase_motions.wander[0, self.lines[PHASE].model]
        return walks

    def clock_ppm(self) -> list[float | None]:
        """Return how fast each user's clock runs, where the frame shows that better than crystals keep it."""
        shown = self.lines[TIMING].rate_variances < (_BETTER_KNOWN * CRYSTAL * self.period) ** 2
        shown |= self.lines[TIMING].rates ** 2 > _DEVIATIONS**2 * self.lines[TIMING].rate_variances
        rates = -1e6 * self.lines[TIMING].rates / self.period
        return [float(rate) if known else None for rate, known in zip(rates, shown, strict=True)]


def _largest(jumps: Real) -> Real:
    """Return each block's largest jump of timing among the users' [K, S], or 0 if none is a jump."""
    largest = jumps[np.abs(jumps).argmax(axis=0), np.arange(jumps.shape[1])]
    return np.where(np.abs(largest) > _JUMP, largest, 0)
