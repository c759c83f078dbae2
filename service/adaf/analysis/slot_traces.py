"""A layer's curves, measured as a signal analyser would: by correlating a slot with what the layer sent."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import fft, linalg

from adaf.analysis.cost_curves import WIDEST, CostCurve, decibels
from adaf.analysis.frame_traces import Mark
from adaf.nr import Carrier, Grant
from adaf.nr.carrier import SUBCARRIERS_PER_PRB, SYMBOLS_PER_SLOT
from adaf.nr.results import PuschUser
from adaf.phy.numerics.arrays import Complex, Integer, Mask, Real, power

_LOADING = 0.1  # Of an antenna's power. With less, the noise in a measured channel would shape its beam.
_BEAMS = 4
_FEWEST_STEPS = 4
_COST_POINTS, _COST_MARGIN = 161, 0.5
_TABLE_DB, _TABLE_SYMBOLS = np.arange(-20.0, 61), 4096


@dataclass(frozen=True, slots=True, eq=False)
class Channel:
    """`taps` [D, M] are those of the first hop at the `delays`, after the whitener.

    `floor_deg` is the RMS step that noise and the other layers put into `phase_deg`.
    """

    phase_deg: Real
    floor_deg: float
    delays: Real
    delay_power_db: Real
    taps: Complex


class SlotMeter:
    """Measures the slot that begins at `start` of a stream [T, M]."""

    def __init__(self, stream: Complex, carrier: Carrier, start: int) -> None:
        self._carrier, self._prefix = carrier, min(carrier.prefixes)
        # With a symbol to each side, for a user who is early or late.
        first, last = start - carrier.fft_size, start + carrier.num_samples + carrier.fft_size
        held = stream[max(first, 0) : last]
        held = np.where(np.isfinite(held), held, 0)
        held = (held / (np.abs(held).max() or 1)).astype(np.complex64)
        self._padded = np.pad(held, ((max(-first, 0), max(last - len(stream), 0)), (0, 0)))
        self.samples = self._padded[carrier.fft_size : -carrier.fft_size]
        # After this, matching a layer's channel is MMSE combining, which holds the other layers down.
        strengths, directions = linalg.eigh((self.samples.conj().T @ self.samples).astype(np.complex128))
        loading = _LOADING * strengths.mean() or 1
        self.whitener: Complex = (directions / np.sqrt(strengths + loading)).astype(np.complex64)

    def channel(self, grant: Grant, user: PuschUser, dmrs: Complex, data: Mask, symbols: Complex) -> Channel:
        """Measure a layer that sent `dmrs` [14, subcarriers], and `symbols` where it has `data`."""
        if grant.transform_precoding:
            symbols = fft.fft(symbols.reshape(-1, SUBCARRIERS_PER_PRB * grant.num_prb), norm="ortho").ravel()
        sent = dmrs.copy()
        sent[data] = symbols
        blocks, delays = self._cut(user, np.arange(SYMBOLS_PER_SLOT))
        spectra = self._spectra(blocks, user.cfo or 0)
        whitened, variances = spectra @ self.whitener, list[float]()
        taper = np.hanning(SUBCARRIERS_PER_PRB * grant.num_prb + 2)[1:-1]
        phases, hops = np.full(SYMBOLS_PER_SLOT, np.nan), list[Complex]()
        for first, held, _ in grant.hops:
            sent[held, first : first + len(taper)] *= taper
            taps = self._taps(spectra[held], sent[held], len(delays))
            rows = (taps @ self.whitener).reshape(len(held), -1)
            # The phases at which the symbols agree best. Each one's own noise is on the diagonal.
            overlaps = rows @ rows.conj().T
            turns = np.unwrap(np.angle(linalg.eigh(overlaps - np.diag(overlaps.diagonal()))[1][:, -1]))
            # Nothing ties one hop's phase to the other's, so the second carries on from the first.
            phases[held] = turns - turns[0] + (phases[held.start - 1] if hops else 0)
            hops.append(np.tensordot(np.exp(-1j * turns), taps, 1))
            # What each subcarrier adds to its symbol's sum is real, but for the noise.
            response = fft.fft(hops[-1] @ self.whitener, blocks.shape[1], axis=0)[: sent.shape[1]].conj()
            terms = np.einsum(
                "skm,km,sk,s->sk", whitened[held], response, sent[held].conj(), np.exp(-1j * turns)
            )
            variances.extend((terms.imag**2).sum(axis=1) / np.maximum(terms.real.sum(axis=1) ** 2, 1e-30))
        profile = power(np.array(hops)).sum(axis=(0, 2))
        return Channel(
            np.degrees(phases).astype(np.float32),
            float(np.degrees(np.sqrt(2 * np.median(variances)))),
            delays.astype(np.float32),
            decibels(profile, profile.max()),
            (hops[0] @ self.whitener).astype(np.complex64),
        )

    def cost(
        self, grant: Grant, user: PuschUser, dmrs: Complex, channel: Channel | None, max_cfo: float
    ) -> CostCurve:
        """Trace the energy that the first DM-RS explains in the layer's beams, or else in the strongest."""
        symbol = np.array(grant.dmrs_symbols[:1])
        block, delays = self._cut(user, symbol)
        if channel is None:
            beams = block @ self.whitener[:, -_BEAMS:]
        else:
            strengths, directions = linalg.svd(channel.taps, full_matrices=False)[1:]
            beams = block @ self.whitener @ (directions.conj().T * strengths)[:, :_BEAMS]
        reach = max_cfo + _COST_MARGIN
        centre = 0 if reach <= WIDEST else user.cfo or 0
        cfos = centre + min(reach, WIDEST) * np.linspace(-1, 1, _COST_POINTS)
        cost = np.array(
            [power(self._taps(self._spectra(beams, cfo), dmrs[symbol], len(delays))).sum() for cfo in cfos]
        )
        return CostCurve("jsfa", cfos.astype(np.float32), decibels(cost, cost.max()))

    def _cut(self, user: PuschUser, symbols: Integer) -> tuple[Complex, Integer]:
        """Return `symbols` [S, N, M], cut for this user, and the delays that the cut's first lags stand for.

        The phase of TS 38.211 section 5.4 is taken off, and so is the turn that the CFO makes up to each.
        """
        size, reach = self._carrier.fft_size, self._prefix
        arrival = int(np.clip(round(user.delay or 0), reach - size, size))
        shift = arrival - reach // 2
        firsts = self._carrier.symbol_starts[symbols] + shift
        turns = self._carrier.symbol_phases[symbols] * np.exp(2j * np.pi * (user.cfo or 0) * firsts / size)
        blocks = self._padded[size + firsts[:, None] + np.arange(size)]
        delays = np.arange(shift, arrival + reach)
        return blocks * turns.conj().astype(np.complex64)[:, None, None], delays

    def _spectra(self, blocks: Complex, cfo: float) -> Complex:
        size = self._carrier.fft_size
        turn = np.exp(-2j * np.pi * cfo * np.arange(size) / size).astype(np.complex64)
        spectra: Complex = fft.fft(blocks * turn[:, None], axis=1)[:, self._carrier.bins]
        return spectra

    def _taps(self, spectra: Complex, sent: Complex, lags: int) -> Complex:
        """Correlate `spectra` [S, subcarriers, M] with what was `sent`, and return D `lags`: [S, D, M]."""
        taps: Complex = fft.ifft(spectra * sent.conj()[..., None], self._carrier.fft_size, axis=1)[:, :lags]
        return taps


def phase_noise(channel: Channel, marks: Iterable[Mark]) -> float | None:
    """Return the RMS step of the phase from symbol to symbol, away from the `marks`, less the noise's share.

    What chance could make of that share reads as 0.
    """
    phases = channel.phase_deg.copy()
    phases[[block for mark in marks for block in mark.blocks]] = np.nan
    steps = np.diff(phases)
    steps = steps[np.isfinite(steps)]
    if len(steps) < _FEWEST_STEPS:
        return None
    floor = channel.floor_deg**2
    excess = float(steps.var(ddof=1)) - floor
    # The variance of n steps of white noise scatters by √(3/n) of itself.
    return excess**0.5 if excess > 3 * floor * (3 / len(steps)) ** 0.5 else 0.0


def decide(symbols: Complex, bits_per_symbol: int) -> Complex:
    """Return the nearest points of TS 38.211 section 5.1, for a codeword's symbols in order."""
    if bits_per_symbol == 1:
        axes = np.exp(0.25j * np.pi * (1 + 2 * (np.arange(len(symbols)) % 2)))
        ends: Complex = np.where((symbols / axes).real < 0, -axes, axes).astype(np.complex64)
        return ends
    top = 2 ** (bits_per_symbol // 2) - 1
    unit = (2 * top * (top + 2) / 3) ** -0.5
    parts = np.ascontiguousarray(symbols, np.complex64).view(np.float32)
    points: Complex = (unit * np.clip(2 * np.floor(parts / (2 * unit)) + 1, -top, top)).view(np.complex64)
    return points


def sinr_db(errors: Real, bits_per_symbol: int) -> Real:
    """Return the SINRs at which the mean squared distances to the nearest point are `errors`.

    The distance alone would flatter a bad link, whose symbols lie near points that were not sent.
    """
    apparent = -10 * np.log10(np.maximum(errors, 1e-12))
    levels: Real = np.interp(apparent, _apparent_db(bits_per_symbol), _TABLE_DB).astype(np.float32)
    return levels


@cache
def _apparent_db(bits_per_symbol: int) -> Real:
    rng, top = np.random.default_rng(0), 2 ** (bits_per_symbol // 2)
    edge = top * (2 * max(top**2 - 1, 1) / 3) ** -0.5
    sent = decide(rng.uniform(-edge, edge, 2 * _TABLE_SYMBOLS).view(np.complex128), bits_per_symbol)
    noise = rng.normal(size=2 * _TABLE_SYMBOLS).view(np.complex128)
    noise /= np.sqrt(power(noise).mean())
    received = (sent + noise * 10 ** (-level / 20) for level in _TABLE_DB)
    errors = [power(each - decide(each, bits_per_symbol)).mean() for each in received]
    apparent: Real = np.maximum.accumulate(-10 * np.log10(errors))
    return apparent
