"""The symbols of a frame, as far as they are known: aligned, calibrated, judged and softly decided."""

import numpy as np

from adaf.phy.detection.alignment import FROM_DATA, GAIN, PHASE
from adaf.phy.detection.distortion import Distortion
from adaf.phy.detection.equalizer import SHORT_CUT, Equalized, Prior
from adaf.phy.detection.misfit import alphabets
from adaf.phy.detection.poses import Poses
from adaf.phy.detection.posteriors import Soft, Verdicts, weigh
from adaf.phy.detection.precoding import Precoding
from adaf.phy.detection.slicing import pose_factors
from adaf.phy.frame.cell import Cell
from adaf.phy.frame.grid import Grid
from adaf.phy.numerics.arrays import Complex, Integer, Mask, Real, any_along, power
from adaf.phy.records import ChannelEstimate

_DISTORTED, _DISTORTION_ROUNDS = 1.5, 2  # Errors this many times the expected may be the transmitter's.
_UNFORESEEN = 0.5  # The share of a channel's movement that its prediction may miss.
_POWER_STEP = 0.05  # Priors' powers are rounded to this many nepers, so that the same ones recur.
_SURE_SHARE = 0.75  # Decisions are sure enough to measure by while their doubt is this share of the error.
_DISTURBED = 3.0  # A block with this many times its user's usual errors has been hit by something.
_UNHEEDED = 0.01  # Poses are not refitted for a change that adds only this share to the errors (0.04 dB).
_UNHEARD = np.float32(1e12)  # The error variance of a symbol that no antenna has heard.
# Expectation propagation takes half steps, and never lets a symbol's prior say nothing at all.
_DAMPING, _MOST_DOUBT = 0.5, 0.9


class Decisions:
    """The link's users' symbols, as in `Soft`, and the `verdicts` on their blocks.

    `gaps` [K] is the square of half the distance between a user's levels, and `counts` [K, B] its data.
    `excess` [K] is the error variance that the latest blocks had beyond what was expected: the
    transmitters' own.
    """

    def __init__(self, cell: Cell, grid: Grid, link: ChannelEstimate) -> None:
        if link.users != list(range(len(grid.data))):
            grid = Grid(grid.pilots[link.users], grid.data[link.users], grid.starts)
        self.cell, self.link, self.grid = cell, link, grid
        users, shape = [cell.users[k] for k in link.users], grid.data.shape
        self.modulations = tuple(user.modulation or cell.modulation for user in users)
        self.alphabets = alphabets(self.modulations)
        self.gaps: Real = (self.alphabets.levels[:, 1] - self.alphabets.levels[:, 0]) ** 2 / 4
        self.precoded = np.array([user.transform_precoding for user in users])
        self._precoding = Precoding(self.precoded, grid.data)
        self.occupied, self.counts = grid.data | grid.has_pilot, np.count_nonzero(grid.data, axis=2)
        self.bands, self.piloted = any_along(self.occupied, 1), any_along(grid.has_pilot, 2)
        self.poses = Poses(link, grid, self.bands, ~self.precoded)
        self.values, self.means = np.zeros((2, *shape), np.complex64)
        self.variances, self.doubts = np.ones((2, *shape), np.float32)
        self._soft = Soft(self.values, self.variances, self.means, self.doubts)
        self.expected, self._scales, *sums = np.ones((6, *shape[:2]))
        self.lost: Mask = np.zeros(shape[:2], bool)
        self.verdicts = Verdicts(self.expected, self._scales, self.lost, *sums)
        self.visited, self.excess = np.zeros(shape[1], bool), np.zeros(len(users))
        self.distortion = Distortion(link.model, shape)
        self._aligned_at = self.poses.current.copy()  # The poses, as they were when each block was decided.

    def update(self, blocks: Integer, found: Equalized, *, align: bool = True) -> None:
        """Take in equalised `blocks` [S]. Without `align`, the poses stay as they are."""
        values, variances = self._precoding.despread(blocks, found.values, found.variances)
        if not np.isfinite(np.vdot(values, values).real + variances.max()):
            heard = np.isfinite(power(values) + variances)
            values, variances = np.where(heard, values, 0), np.where(heard, variances, _UNHEARD)
        if align:
            clean = values
            if self.distortion.found.any():
                clean = values - self.distortion.added[:, blocks] * self.poses.factors(blocks)
            added = self.poses.measure(blocks, clean, variances, self.alphabets)
            heeded = added > _UNHEEDED * np.minimum(self.expected[:, blocks].min(axis=1), self.gaps)
            if heeded.any() or self.poses.reconciled.stretch or not self.visited[blocks].all():
                self.poses.follow()
        values = values * self.poses.factors(blocks, undo=True)
        variances = variances * np.exp(-2 * self.poses.current[GAIN][:, blocks, None]).astype(np.float32)
        self._decide(blocks, values, variances)
        for _ in range(_DISTORTION_ROUNDS if self.link.prior is not None else 0):
            if not self._undistort(blocks, values):
                break
            self._decide(blocks, values, variances)
        self.visited[blocks] = True
        if align:
            sound = (self.counts[:, blocks] > 0) & ~self.lost[:, blocks]
            scales = self._scales[:, blocks]
            excess = np.vecdot(sound, (scales - 1) * (scales > _DISTORTED) * self.expected[:, blocks])
            self.excess = np.where(sound.any(axis=1), excess / np.maximum(sound.sum(axis=1), 1), self.excess)
        if align and self._note_disturbances(blocks):
            # The poses of disturbed blocks may have misled their neighbours'.
            before = self.poses.factors(blocks)
            self.poses.follow()
            change = before * self.poses.factors(blocks, undo=True)
            self._decide(blocks, values * change, variances * power(change))

    def conclude(self) -> None:
        """Fit the poses once more, and turn the blocks that prove to have been decided on another turn."""
        self.poses.follow()
        turns = np.rint((self.poses.current[PHASE] - self._aligned_at[PHASE]) / (np.pi / 2)) * self.visited
        for k, block in np.argwhere(turns % 4):
            for symbols in (self.values, self.means):
                symbols[k, block] *= (-1j) ** int(turns[k, block] % 4)
        self._aligned_at[PHASE] += np.pi / 2 * turns

    def forget(self, blocks: Integer) -> None:
        """Undo `update`."""
        self.poses.forget(blocks)
        self.visited[blocks], self.lost[:, blocks], self.poses.disturbances[:, blocks] = False, False, 0

    def usual_scales(self, preferred: Mask | bool = True) -> Real:
        """Return each user's median scale [K, 1]: in the `preferred` blocks [K, B], if it has any."""
        known = self.visited & (self.counts > 0) & ~self.lost
        known &= preferred | ~(known & preferred).any(axis=1, keepdims=True)
        by_user = zip(self._scales, known, strict=True)
        return np.array([[np.median(own[kept]) if kept.any() else 1.0] for own, kept in by_user])

    def _note_disturbances(self, blocks: Integer) -> bool:
        """Mark the blocks that are lost, or far worse than is usual for their user. Say if that is news."""
        scales, lost = self._scales[:, blocks], self.lost[:, blocks]
        if not lost.any() and scales.max() < _DISTURBED and not self.poses.disturbances[:, blocks].any():
            return False
        disturbed = (lost | (scales > _DISTURBED * self.usual_scales())) & (self.counts[:, blocks] > 0)
        news = (disturbed != (self.poses.disturbances[:, blocks] > 0)).any()
        self.poses.disturbances[:, blocks] = disturbed * scales * self.expected[:, blocks]
        self.poses.forget(blocks, lost & ~np.isin(blocks, self.link.blocks))
        self.poses.forget(blocks, lost, FROM_DATA)
        return bool(news)

    def _undistort(self, blocks: Integer, values: Complex) -> bool:
        """Refit the distortion of the users whose symbols are worse than the antennas show."""
        # A first look leaves such errors too, from the equaliser's short cut and from a channel's movement.
        unforeseen = (
            SHORT_CUT * self.gaps.min() + _UNFORESEEN * self.poses.movement[:, None]
        ) * ~self.visited[blocks]
        scales = (self._scales[:, blocks] - unforeseen / self.expected[:, blocks]) * (
            self.counts[:, blocks] > 0
        )
        excess = scales.max(axis=1) > _DISTORTED
        users = np.flatnonzero((excess | self.distortion.found) & ~self.precoded)
        if not len(users):
            return False
        index = np.ix_(users, blocks)
        # A lost block's nearest points are better than none, if distortion is what lost it.
        sent = np.where(
            self.lost[index][..., None], self.values[index] * self.grid.data[index], self.means[index]
        )
        sent += self.grid.pilots[index]
        weights = (self.grid.data[index] & ~self.lost[index][..., None]) / self.variances[index]
        return self.distortion.refit(
            users, blocks, sent, values[users] - sent, weights, self.poses.walks()[users]
        )

    def _decide(self, blocks: Integer, values: Complex, variances: Real) -> None:
        if self.distortion.found.any():
            values = values - self.distortion.added[:, blocks]
        aligned = np.ascontiguousarray(values), np.ascontiguousarray(variances)
        self._aligned_at[:, :, blocks] = self.poses.current[:, :, blocks]
        weigh(aligned, blocks, self.grid.data, self.alphabets, self._soft, self.verdicts)

    def uncertainty(self, blocks: Integer) -> float:
        """Return the least sure user's mean posterior variance in `blocks`, in squared half gaps."""
        counts = np.maximum(self.counts[:, blocks].sum(axis=1), 1)
        return float((self.verdicts.doubt[:, blocks].sum(axis=1) / (counts * self.gaps)).max())

    def measure_within(self, blocks: Integer, cfos: Real, found: Equalized) -> None:
        """Measure the CFO within each of the `blocks`, equalised at `cfos`, where decisions are sure."""
        sent, index = self.sent(blocks), np.s_[:, blocks]
        shares = self.verdicts.doubt[index] / (self.verdicts.error[index] + 1e-30)
        sure = (shares < _SURE_SHARE) & self.sound(blocks)
        weights = (
            self.grid.data[index]
            * (sure / self._scales[index]).astype(np.float32)[..., None]
            / found.variances
        )
        errors = found.values - sent
        if self.distortion.found.any():
            errors += self.distortion.wobbles[index] * self.poses.factors(blocks)
        self.poses.offsets.measure(blocks, cfos, errors, sent, weights, shares * sure)

    def sent(self, blocks: Integer, *, lost_too: bool = False) -> Complex:
        """Return the best guess at what reached the channel in `blocks`, [K, S, A].

        Lost data count as nothing; or with `lost_too`, as whatever was equalised.
        """
        means = self.means.take(blocks, axis=1)
        if lost_too and (lost := self.lost[:, blocks]).any():
            means[lost] = (self.values[:, blocks] * self.grid.data[:, blocks])[lost]
        return self._to_channel(blocks, means)

    def sound(self, blocks: Integer) -> Mask:
        """Mark the blocks [K, S] whose decisions may measure the channel."""
        sound: Mask = (self.poses.disturbances[:, blocks] == 0) & ~self.lost[:, blocks]
        return sound

    def doubt(self, blocks: Integer) -> Real:
        """Return each user's uncertain energy in the undisturbed `blocks`, as it reached the channel."""
        doubts = self.verdicts.doubt[:, blocks] * self.sound(blocks)
        energies: Real = np.vecdot(doubts, self._powers(blocks))
        return energies

    def prior(self, blocks: Integer, *, pilots_known: bool, scale: float = 1.0) -> Prior:
        """Return the prior that owes nothing to decisions. Pilots of unknown phase count as data."""
        occupied = _shared(self.occupied[:, blocks])
        unknown = _shared(self.grid.data[:, blocks]) if pilots_known else occupied
        powers = _rounded(scale * self._powers(blocks).mean(axis=1))
        means: Complex = np.zeros((len(powers), len(blocks), occupied.shape[2]), np.complex64)
        if pilots_known and self.piloted[:, blocks].any():
            means = self.grid.pilots[:, blocks] * self.poses.factors(blocks)
        unknown, occupied = np.broadcast_arrays(unknown, occupied)
        return self.blurred(blocks, Prior(means, unknown * powers[:, None, None], occupied))

    def blurred(self, blocks: Integer, prior: Prior) -> Prior:
        """Allow for what each transmitter adds, which knowing its symbols does not cancel."""
        if not self.excess.any():
            return prior
        floors = (self.excess * self._powers(blocks).mean(axis=1)).astype(np.float32)[:, None, None]
        return prior._replace(variances=np.maximum(prior.variances, floors * prior.occupied))

    def propagate(self, blocks: Integer, before: Prior) -> Prior:
        """Return the next prior of expectation propagation: what the constellation adds to each estimate."""
        index = np.s_[:, blocks]
        means, doubts, variances = self.means[index], self.doubts[index], self.variances[index]
        for k, s, _ in self._precoding.places(blocks):
            doubts[k, s] = doubts[k, s].sum() / self.counts[k, blocks[s]]
        shares = np.minimum(doubts / variances, np.float32(_MOST_DOUBT))
        kept = self.grid.data[index] & ~self.lost[index][..., None]
        extrinsic = np.where(kept, (means - shares * self.values[index]) / (1 - shares), 0)
        spreads = np.where(kept, np.minimum(doubts / (1 - shares), 1), self.grid.data[index])
        spreads *= self._powers(blocks)[..., None].astype(np.float32)
        return Prior(
            before.means + _DAMPING * (self._to_channel(blocks, extrinsic) - before.means),
            before.variances + _DAMPING * (spreads - before.variances),
            self.occupied[index],
        )

    def _powers(self, blocks: Integer) -> Real:
        powers: Real = np.exp(2 * self.poses.current[GAIN][:, blocks])
        return powers

    def _to_channel(self, blocks: Integer, symbols: Complex) -> Complex:
        """Precode the data `symbols`, add the pilots and apply the poses, all in place."""
        self._precoding.spread(blocks, symbols)
        if self.piloted[:, blocks].any():
            symbols += self.grid.pilots[:, blocks]
        if self.distortion.found.any():
            symbols += self.distortion.added[:, blocks]
        decided = self.visited[blocks] & (self.counts[:, blocks] > 0)
        poses = np.where(
            decided, self._aligned_at.take(blocks, axis=2), self.poses.current.take(blocks, axis=2)
        )
        symbols *= pose_factors(poses, self.poses.frequencies)
        return symbols


def _rounded(powers: Real) -> Real:
    rounded: Real = np.exp(_POWER_STEP * np.rint(np.log(powers) / _POWER_STEP)).astype(np.float32)
    return rounded


def _shared(marks: Mask) -> Mask:
    """Return `marks` [K, S, A] as [K, 1, A] if all blocks have the same."""
    return marks[:, :1] if (marks == marks[:, :1]).all() else marks
