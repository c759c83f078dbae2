"""Each user's phase, timing and gain through the frame, and the CFO and clock error that they imply."""

import numpy as np

from adaf.phy.detection.alignment import FROM_DATA, FROM_PILOTS, GAIN, PHASE, TIMING, measure
from adaf.phy.detection.lines import Lines, Motions, follow
from adaf.phy.detection.links import Link
from adaf.phy.detection.slicing import pose_factors
from adaf.phy.frame.grid import Grid
from adaf.phy.numerics.arrays import Complex, Integer, Mask, Real

# Each row is a way to move: the deviation that a block adds to the level, and to the rate; the deviation of
# the rate beyond what is known of it; and the cost in nats of assuming so. Still radios cost nothing.
_PHASE_MOTIONS = np.array(
    [
        (0, 0, 0, 0),
        *((np.radians(degrees), 0, 0, 4) for degrees in (0.1, 0.3, 0.8, 2, 5, 12)),
        *((0, radians, 0, 4) for radians in (2e-4, 1e-3, 4e-3, 1.6e-2, 5e-2)),
        (0, 0, 0.5, 12),
        (np.radians(2), 0, 0.5, 16),
    ]
)
# Timing is in samples, and its rate in samples a sample: crystals are within 30 ppm, and some radios far out.
_TIMING_MOTIONS = np.array([(0, 0, 3e-5, 0), (0, 0, 2e-3, 4), (0.01, 0, 2e-3, 8), (0.05, 0, 2e-3, 8)])
_GAIN_MOTIONS = np.array([(0, 0, 0, 0), (0.003, 0, 0, 4), (0.015, 0, 0, 4), (0.05, 0, 0, 4)])

# One block's phase has this standard deviation for each unit of its CFO's.
_PHASE_PER_CFO = np.pi / np.sqrt(3)
# A random walk of phase tilts a block by this variance, for each unit that it adds over the block.
_TILT_PER_WANDER = 1.2
_MOVING, _ALONG = 1e-4, 1 / 8  # The least movement that counts, and its share in any one quantity.
_EXACT = 1e-14  # No measurement in single precision has a smaller variance.


class Poses:
    """`current` [3, K, B] is the best guess at every block, measured or not. Times are in blocks.

    `movement` [K] is the share by which each user's channel changes from one measurement of it to the next.
    """

    def __init__(self, link: Link, grid: Grid, tilted: Mask) -> None:
        """`grid` holds the link's users. Those that are not `tilted` [K] cannot show their timing."""
        cell = link.model.cell
        self._link, self._grid = link, grid
        self.period = cell.num_subcarriers + cell.cp_length
        self._times, self._turn = grid.starts / self.period, 2 * np.pi * self.period / cell.num_subcarriers
        signed = 2 * np.pi * np.fft.fftfreq(cell.num_subcarriers)[cell.bins]
        used = (grid.has_pilot | grid.data).any(axis=1)
        # About the middle of its own band, a user's timing says nothing of its phase.
        centres = used @ signed / used.sum(axis=1)
        self.frequencies = ((signed - centres[:, None]) * tilted[:, None]).astype(np.float32)

        self.current = np.zeros((3, *grid.data.shape[:2]))
        self.current[PHASE] = (
            self._turn * link.cfos[:, None] * (self._times - link.origins[:, None] / self.period)
        )
        self._measured = np.repeat(self.current[..., None], 2, axis=3)
        self._spreads = np.full(self._measured.shape, np.inf)
        self._within, self._within_spreads = np.zeros(self.current.shape[1:]), self._spreads[0, ..., 0].copy()
        self.cfos, self.lines = link.cfos, list[Lines]()

        # The fit's own blocks lie on its line, until they are measured one by one.
        own = grid.has_pilot[:, link.blocks].any(axis=2)
        spread = own.sum(axis=1) * (_PHASE_PER_CFO * link.within_stds) ** 2
        self._widths = width = (used * self.frequencies**2).sum(axis=1) / used.sum(axis=1) + 1e-30
        self.movement = np.zeros(len(width))
        with np.errstate(divide="ignore"):
            spreads = np.stack([spread, np.where(tilted, spread / width, np.inf), spread])[..., None] / own
        self._spreads[..., FROM_PILOTS][:, :, link.blocks] = spreads

    def measure(self, user: int, blocks: Integer, values: Complex, variances: Real, levels: Real) -> None:
        """Note what a user's equalised `values` [S, A] show of `blocks` [S]."""
        self._measured[:, user], self._spreads[:, user] = self.trial(user, blocks, values, variances, levels)

    def trial(
        self, user: int, blocks: Integer, values: Complex, variances: Real, levels: Real
    ) -> tuple[Real, Real]:
        """Return what `measure` would note: the user's poses [3, B, 2], and their variances."""
        measured, spreads, grid = self._measured[:, user].copy(), self._spreads[:, user].copy(), self._grid
        pilots, expected = grid.pilots[user], self.current[:, user].copy()
        measure(
            values,
            variances,
            blocks,
            pilots,
            grid.data[user],
            self.frequencies[user],
            levels,
            expected,
            measured,
            spreads,
        )
        return measured, spreads

    def forget(
        self, blocks: Integer, users: Mask | slice = slice(None), source: int | slice = slice(None)
    ) -> None:
        """Drop the measurements of `blocks`: of all users, or of those marked in `users` [K, S]."""
        chosen = np.zeros(self.current.shape[1:], bool)
        chosen[:, blocks] = True if isinstance(users, slice) else users
        self._spreads[:, chosen, source] = self._within_spreads[chosen] = np.inf

    def measure_within(self, blocks: Integer, errors: Complex, sent: Complex, weights: Real) -> None:
        """Note each block's own CFO, from the `errors` [K, S, A] that equalising at `cfos` left about `sent`."""
        model, size = self._link.model, self._link.model.cell.num_subcarriers
        ramp = (2j * np.pi * (np.arange(size) - (size - 1) / 2) / size).astype(np.complex64)
        slopes = model.subcarriers(model.time_signal(sent) * ramp)
        weighted = weights * slopes
        information = np.vecdot(weighted, slopes).real.astype(np.float64) + 1e-30
        offsets = np.vecdot(weighted, errors).real / information
        self._within[:, blocks] = self.cfos[:, None] + offsets
        # Decisions lean towards the CFO that they were made at, so an offset may be half as large again.
        lean = (offsets * information).sum(axis=1) / information.sum(axis=1)
        self._within_spreads[:, blocks] = 0.5 / information + len(blocks) * (lean[:, None] / 2) ** 2

    def within_blocks(self) -> tuple[Real, Real]:
        """Return the CFOs that owe nothing to the phase between blocks, and their variances."""
        values = np.column_stack([self._link.within_cfos, self._within])
        weights = 1 / np.maximum(np.column_stack([self._link.within_stds**2, self._within_spreads]), _EXACT)
        total, count = (
            weights.sum(axis=1),
            np.count_nonzero(weights > 1e-3 * weights.max(axis=1)[:, None], axis=1),
        )
        means = np.vecdot(weights, values) / total
        scatter = np.vecdot(weights, (values - means[:, None]) ** 2) / (count - 1 + np.sqrt(2 * count))
        return means, np.maximum(scatter, 1) / total

    def follow(self) -> None:
        """Fit all measurements so far."""
        users = len(self.cfos)
        within, spread = self.within_blocks()
        self.lines = []
        for quantity, table in enumerate((_PHASE_MOTIONS, _TIMING_MOTIONS, _GAIN_MOTIONS)):
            wander, drift, rate_variance = np.repeat(table.T[:3, None] ** 2, users, axis=1)
            rates, periods = np.zeros(users), np.zeros(2)
            if quantity == PHASE:
                rates, periods[FROM_DATA], periods[FROM_PILOTS] = self._turn * within, np.pi / 2, 2 * np.pi
                rate_variance += self._turn**2 * (
                    spread[:, None] + _TILT_PER_WANDER * wander / (2 * np.pi) ** 2
                )
            elif quantity == TIMING:
                rate_variance *= self.period**2
            motions = Motions(wander, drift, rate_variance, np.tile(table[:, 3], (users, 1)))
            spreads = np.maximum(self._spreads[quantity], _EXACT)
            if quantity != PHASE:
                # A fading channel changes its own gain and timing. Were they followed here too, the two
                # would trade without end.
                motions.cost[(self.movement[:, None] > _MOVING) & (wander > 0)] = 1e6
                shares = _ALONG * self.movement / (self._widths if quantity == TIMING else 1)
                spreads[..., FROM_DATA] += shares[:, None]
            self.lines.append(follow(self._times, self._measured[quantity], spreads, periods, rates, motions))
            self.current[quantity] = self.lines[-1].levels
        np.clip(self.current[GAIN], -20, 20, out=self.current[GAIN])
        self.cfos = within if self.disagreeing().any() else self._mean_rates() / self._turn

    def _mean_rates(self) -> Real:
        """Return the slope of the straight line that lies nearest each user's phase, unless that steps."""
        lines, measured = self.lines[PHASE], np.isfinite(self._spreads[PHASE]).any(axis=2)
        times = (
            self._times - (measured @ self._times / np.maximum(measured.sum(axis=1), 1))[:, None]
        ) * measured
        inertia = np.vecdot(times, times)
        slopes = np.vecdot(times, lines.levels) / (inertia + 1e-30)
        return np.where((inertia > 0) & (lines.model > 0) & ~lines.steps.any(axis=1), slopes, lines.rates)

    def factors(self, blocks: Integer, *, undo: bool = False) -> Complex:
        """Return what the poses do to each symbol of `blocks`, or the inverse, [K, S, A]."""
        poses = np.ascontiguousarray(self.current[:, :, blocks])
        return pose_factors(-poses if undo else poses, self.frequencies)

    def disagreeing(self) -> Mask:
        """Mark the users whose phase turns between blocks at another rate than within them."""
        return _PHASE_MOTIONS[self.lines[PHASE].model, 2] > 0

    def cfo_stds(self, spreads: Real) -> Real:
        """Return the deviations of `cfos`, given Doppler `spreads` in radians a block."""
        # Blocks are as far apart for one user as for all.
        if self.disagreeing().any():
            return np.sqrt(self.within_blocks()[1])
        # A frame shows a moving user's mean shift to about half its spread.
        return np.sqrt(self.lines[PHASE].rate_variances + spreads**2 / 4) / self._turn

    def clock_ppm(self) -> list[float | None]:
        """Return how fast each user's clock runs, where the frame shows that better than crystals keep it."""
        shown = self.lines[TIMING].rate_variances < (0.7 * _TIMING_MOTIONS[0, 2] * self.period) ** 2
        shown |= self.lines[TIMING].rates ** 2 > 9 * self.lines[TIMING].rate_variances
        rates = -1e6 * self.lines[TIMING].rates / self.period
        return [float(rate) if known else None for rate, known in zip(rates, shown, strict=True)]
