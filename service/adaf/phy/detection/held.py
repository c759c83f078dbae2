"""Detection with the channels held as the training block showed them, as the paper and its rivals do."""

import numpy as np

from adaf.phy.detection.band import Band, Spectra
from adaf.phy.detection.channel import Channel
from adaf.phy.detection.decisions import Decisions
from adaf.phy.detection.equalizer import QUIETEST, STATED_SHARE, Equalized, Equalizer
from adaf.phy.detection.paths import Paths
from adaf.phy.numerics.arrays import Complex, Integer, power
from adaf.phy.records import ChannelEstimate

# Work on this many branch samples at a time, so that memory does not grow with the frame.
_WORKING_SAMPLES = 1 << 21
_ACCURACY = 1e-3  # The error variance that the equaliser's short cut may add, in squared half gaps.


def detect_held(decisions: Decisions, frame: Complex, blocks: Integer) -> None:
    """Detect `blocks` of the frame [B, N, M], into `decisions`."""
    link = decisions.link
    blocks = blocks[decisions.grid.data[:, blocks].any(axis=(0, 2))]
    if not len(blocks):
        return
    step = max(1, _WORKING_SAMPLES // (len(link.users) * frame.shape[1] * link.taps.shape[2]))
    separate = link.combiner is not None and link.combiner.ndim == 3
    parts = [
        _combine(link, frame[some]) if separate else _equalize(decisions, frame[some], some)
        for some in np.split(blocks, np.arange(step, len(blocks), step))
    ]
    found = Equalized(
        *(np.concatenate(each, axis=-2 if each[0].ndim == 3 else 0) for each in zip(*parts, strict=True))
    )
    decisions.update(blocks, found)
    decisions.measure_within(blocks, link.cfos, found)


def _equalize(decisions: Decisions, frame: Complex, blocks: Integer) -> Equalized:
    link = decisions.link
    band = Band(link.model, link.cfos)
    users, taps, _ = link.taps.shape
    paths = Paths(
        band, np.tile(np.eye(taps, dtype=np.complex64), (users, 1, 1)), np.full(users, taps), link.taps
    )
    channel = Channel(paths, link.cfos, link.taps.astype(np.complex64), max(link.noise.mean(), QUIETEST))
    combined = frame if link.combiner is None else frame @ link.combiner
    spectra = Spectra(band, combined).of(np.arange(len(frame)))
    equalizer = Equalizer(channel, decisions.prior(blocks, pilots_known=False))
    start = equalizer.estimate(spectra, _ACCURACY * decisions.gaps.min())
    return equalizer.equalize(channel.residual(spectra, start))


def _combine(link: ChannelEstimate, frame: Complex) -> Equalized:
    """Compensate each user's CFO on its own branches, as in Eq. (21), and combine them by MRC."""
    assert link.combiner is not None
    model, (blocks, size, antennas), (users, _, branches) = link.model, frame.shape, link.taps.shape
    filters = link.combiner.transpose(0, 2, 1).reshape(-1, antennas)
    signals = (filters @ frame.reshape(-1, antennas).T).reshape(users, branches, blocks, size)
    signals *= model.centred_rotation(-link.cfos).astype(np.complex64)[:, None, None]
    spectra = model.subcarriers(signals, overwrite=True)
    responses = link.taps.transpose(0, 2, 1) @ model.tap_responses.astype(np.complex64)
    gains = power(responses).sum(axis=1)[:, None]
    gains += 1e-12 * gains.max(axis=2, keepdims=True)
    matched = np.einsum("kqba,kqa->kba", spectra, responses.conj())
    # What the channel cannot explain across the branches shows the noise, with no help from decisions.
    parts = spectra.view(np.float32)
    unexplained = np.einsum("kqba,kqba->kb", parts, parts) - (power(matched) / gains).sum(axis=2)
    spare = np.count_nonzero(link.taps.any(axis=1), axis=1)[:, None] - 1
    noise = (np.maximum(unexplained, 0) / len(model.cell.bins) + STATED_SHARE * link.noise[:, None]) / (
        spare + STATED_SHARE
    )
    return Equalized(matched / gains, (noise[..., None] / gains).astype(np.float32), noise.mean(axis=0))
