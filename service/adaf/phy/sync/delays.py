"""Finds at which delays each user arrives, so that nobody has to state the taps.

A matched filter gives each delay's power. Delays that stand clear of the floor, which the same filter shows
far from the channel, make the profile. Other users raise that floor, so it is measured again once a fit has
taken them off, and grows wherever the fit has left some of the user's pilots behind.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
from scipy import fft, ndimage, special

from adaf.phy.frame.model import CellModel, DelayProfiles
from adaf.phy.frame.pilots import likeness
from adaf.phy.frame.views import likely_taps
from adaf.phy.interruption import checkpoint
from adaf.phy.numerics.arrays import Complex, Mask, Real, any_along, phasors

_FALSE_TAP = 0.01  # The chance, for each user, that noise alone gives a tap.
# Other users' pilots have a longer tail than noise. While they are there, a tap this many times the band's
# resolution from any that passes the smaller chance is left for the fit's residual to show.
_LONE, _FALSE_LONE_TAP = 10, 1e-5
_ALIKE = 0.7  # Pilots this alike at some delay limit how far the search may reach.
_CFO_STEP = 0.5
_AS_GOOD = 0.8  # CFOs that give this share of the most power count as equals.
# So few columns choose the CFO, if their profile is so many times their floor. Chance gives about four.
_FEW_COLUMNS, _CLEAR = 2, 30
_SKIRT = np.array([0.01, 0.05, 0, 0.05, 0.01])  # About the sinc² of a path halfway between two delays.
_BATCH = 1 << 15  # So many samples are filtered at once, and stay in the cache.
_FULL_BAND = 0.97  # Pilots that span this share of the FFT have no edges to taper.


class DelaySearch:
    """Profiles are [L], over the cell's `delays`, and sum to the energy a place of the pilot blocks."""

    def __init__(self, model: CellModel) -> None:
        self._model, self._size = model, model.cell.num_subcarriers
        self._lone = round(_LONE * self._size / len(model.cell.bins))

    def scan(self, views: Mapping[int, Complex], max_cfo: float) -> Real:
        """Return first profiles [*, L] from users' `views` [S, Q], each at the CFO that gives the most."""
        steps = round(max_cfo / _CFO_STEP + 0.01)
        cfos = _CFO_STEP * np.arange(-steps, steps + 1)
        # A pilot can show as well a subcarrier away, at another delay; so nearer CFOs go first among equals.
        cfos = cfos[np.argsort(np.abs(cfos), kind="stable")]
        tried = dict.fromkeys(views, cfos)
        strides = {user: view.shape[1] // _FEW_COLUMNS for user, view in views.items()}
        few = {k: views[k][:, step // 2 :: step][:, :_FEW_COLUMNS] for k, step in strides.items() if step > 1}
        for user, (found, floors) in self._measure(few, [cfos] * len(few)).items() if few and steps else ():
            if found[best := _first_among_best(found)].sum() > _CLEAR * floors[best]:
                tried[user] = cfos[best : best + 1]
        measured = self._measure(views, list(tried.values()), crowded=True).values()
        profiles: Real = np.array([found[_first_among_best(found)] for found, _ in measured])
        return profiles * ~self._staggered[list(views), None]

    def measure(self, samples: Complex, user: int, cfo: float) -> Real:
        """Return the power that stands clear of the floor at each delay, and 0 elsewhere."""
        profile: Real = self.measure_each({user: samples}, np.array([cfo]))[0]
        return profile

    def measure_each(self, views: Mapping[int, Complex], cfos: Real, *, tapered: bool = True) -> Real:
        """`measure` several users. It is quickest if the columns of their `views` are contiguous."""
        measured = self._measure(views, list(cfos[:, None]), tapered=tapered)
        return np.concatenate([found for found, _ in measured.values()])

    def _measure(
        self,
        views: Mapping[int, Complex],
        cfos: Sequence[Real],
        *,
        tapered: bool = True,
        crowded: bool = False,
    ) -> dict[int, tuple[Real, Real]]:
        """Return each user's profiles [Φ, L] at its own `cfos`, and their floors."""
        pairs = [
            self._powers(view, user, own, tapered)
            for (user, view), own in zip(views.items(), cfos, strict=True)
        ]
        size, counts = self._size, [len(own) for own in cfos]
        users, powers = np.repeat(list(views), counts), np.concatenate([each for each, _ in pairs])
        # The floor is a gamma variable, whose shape its lower half shows: a sixth lies one deviation down.
        ordered = np.sort(powers).astype(np.float64)
        low, floor = ordered[:, [size // 6, size // 2]].T + 1e-9 * ordered[:, -1] + 1e-300
        terms = np.repeat([count for _, count in pairs], counts)
        shape = np.minimum((floor / np.maximum(floor - low, 1e-3 * floor)) ** 2, terms)
        allowed = self._allowed[users]
        rare = special.gammainccinv(shape, np.array([[_FALSE_TAP], [_FALSE_LONE_TAP]]) / allowed.sum(axis=1))
        powers = powers[:, self._model.cell.delays % size]
        shown, sure = allowed & (powers > (floor * rare / special.gammainccinv(shape, 0.5))[..., None])
        if crowded:
            shown &= ndimage.maximum_filter1d(sure, 2 * self._lone + 1) | ~sure.any(axis=1, keepdims=True)
        found = np.where(shown, powers - floor[:, None], 0)
        if tapered:
            # A path between two delays needs taps to either side, to be right at the edges of the band.
            skirts = ndimage.convolve1d(found, _SKIRT, mode="constant") * self._banded[users, None]
            found = np.where(found > 0, found, allowed * skirts)
        ends = np.cumsum(counts).tolist()
        return {
            k: (found[end - n : end], floor[end - n : end])
            for k, n, end in zip(views, counts, ends, strict=True)
        }

    def _powers(self, samples: Complex, user: int, cfos: Real, tapered: bool) -> tuple[Real, int]:
        """Return the matched filter's power [Φ, N] at some `cfos`, and how many terms each is the sum of."""
        checkpoint()
        size, own = self._size, self._blocks[user]
        blocks = samples.T.reshape(samples.shape[1], -1, size)
        blocks, times = (
            blocks if own.all() else blocks[:, own],
            self._model.times[user].reshape(-1, size)[own],
        )
        powers, step = np.empty((len(cfos), size), np.float32), max(_BATCH // blocks.size, 1)
        for first in range(0, len(cfos), step):
            turns = phasors(-cfos[first : first + step, None, None, None] * times)
            spectra = fft.fft(np.multiply(blocks, turns, order="C", dtype=np.complex64), overwrite_x=True)
            spectra *= self._filters[user][int(tapered)]
            if self._staggered[user]:
                spectra = spectra.sum(axis=2, keepdims=True)
            values = fft.ifft(spectra, overwrite_x=True).view(np.float32).reshape(len(turns), -1, 2 * size)
            squares = np.einsum("crn,crn->cn", values, values)
            powers[first : first + step] = squares[:, ::2] + squares[:, 1::2]
        return powers, values.shape[1]

    def profiles(self, found: Real) -> DelayProfiles:
        """Complete the users' profiles [K, L]: fill their gaps, and guess for those that showed nothing."""
        delays, taps = self._model.cell.delays, likely_taps(self._model.cell)
        shown = found > 0
        begun = np.logical_or.accumulate(shown, axis=1)
        unfinished = np.logical_or.accumulate(shown[:, ::-1], axis=1)[:, ::-1]
        # A gap is as likely to hold a tap just under the threshold as none, if it is short.
        closed = ndimage.binary_closing(np.pad(shown, ((0, 0), (3, 3))), np.ones((1, 5), bool))[:, 3:-3]
        near = closed & begun & unfinished
        faintest = np.min(found, axis=1, where=shown, initial=np.inf, keepdims=True)
        powers = np.where(near & ~shown, faintest / 2, found)
        guess = shown.any(axis=0) | ((delays >= taps.start) & (delays < taps.stop))
        silent = ~shown.any(axis=1)
        powers[silent] = (guess & self._allowed)[silent]
        used = np.flatnonzero(powers.any(axis=0))
        kept = slice(used[0], used[-1] + 1)
        return DelayProfiles(delays[kept], (powers / powers.max(axis=1, keepdims=True))[:, kept])

    @cached_property
    def _blocks(self) -> Mask:
        return any_along(self._model.pilots, 2)

    @cached_property
    def _filters(self) -> list[Complex]:
        """Each user's matched filters of unit energy in its own blocks, [2, P, N]: plain, and tapered."""
        filters = []
        for pilots, own, taper in zip(self._model.pilots, self._blocks, self._tapers, strict=True):
            pair = np.stack([pilots[own].conj(), pilots[own].conj() * taper])
            pair /= np.linalg.norm(pair, axis=(1, 2), keepdims=True)
            filters.append(self._model.place(pair.astype(np.complex64)))
        return filters

    @cached_property
    def _staggered(self) -> Mask:
        """Mark the users whose blocks tell delays apart only when added in phase, which takes a fine CFO."""
        present = self._model.pilots != 0
        counts, reach = present.sum(axis=2).max(axis=1), len(self._model.delays)
        spacings = len(self._model.cell.bins) / counts
        staggered: Mask = (present.any(axis=1).sum(axis=1) > 1.5 * counts) & (self._size / spacings < reach)
        return staggered

    @cached_property
    def _tapers(self) -> Real:
        """Weights [K, A] that keep the edges of a user's band from echoing over all delays."""
        cell = self._model.cell
        signed = np.fft.fftfreq(self._size, 1 / self._size)[cell.bins]
        tapers = np.ones((len(cell.users), len(signed)), np.float32)
        for taper, pilots in zip(tapers, self._model.pilots, strict=True):
            own = signed[pilots.any(axis=0)]
            step = np.ptp(own) / max(len(own) - 1, 1)
            if np.ptp(own) + step < _FULL_BAND * self._size:
                across = (signed - own.min() + step) / (np.ptp(own) + 2 * step + 1e-9)
                taper[:] = np.sin(np.pi * np.clip(across, 0, 1)) ** 2
        return tapers

    @cached_property
    def _banded(self) -> Mask:
        return any_along(self._tapers < 1, 1)

    @cached_property
    def _allowed(self) -> Mask:
        """The delays [K, L] at which a user cannot be taken for its own alias, or for another user."""
        cell, pilots = self._model.cell, self._model.pilots
        if cell.num_taps is not None:
            return np.ones((len(pilots), cell.num_taps), bool)
        lags = np.abs(np.fft.fftfreq(self._size, 1 / self._size))
        allowed = np.ones((len(pilots), len(cell.delays)), bool)
        for user, own in enumerate(pilots):
            alike = likeness(own, pilots, cell.bins, self._size)
            peaks = (alike > _ALIKE) & (alike >= ndimage.maximum_filter1d(alike, 3, axis=1, mode="wrap"))
            # Users alike at no delay at all are told apart by their sectors.
            room = np.min(lags, where=peaks.any(axis=0) & (lags > len(cell.delays) / 8), initial=np.inf)
            delays = cell.delays - cell.first_tap
            allowed[user] = (delays >= -room / 4) & (delays < 3 * room / 4)
        return allowed


def _first_among_best(profiles: Real) -> int:
    totals = profiles.sum(axis=1)
    return int(np.argmax(totals >= _AS_GOOD * totals.max()))
