"""Joint detection of a frame, refining each CFO and channel from the decisions as it goes."""

from collections.abc import Sequence

import numpy as np

from adaf.phy.detection import symbols as kernels
from adaf.phy.detection.equalizer import Equalizer
from adaf.phy.detection.refit import ChannelRefit
from adaf.phy.detection.tracking import fitted_cfos, start_tracks, track
from adaf.phy.frame.model import CellModel
from adaf.phy.frame.qam import axis_table
from adaf.phy.methods.protocol import SoftSymbols
from adaf.phy.numerics.arrays import Complex, Real

# CFO and channel are held still over this many blocks; only the phase moves.
_SPAN = 16
# More samples than this add little to a channel fit, and their Gram matrix is its main cost.
_REFIT_SAMPLES = 4096


def detect_jointly(
    model: CellModel,
    frame: Complex,
    users: Sequence[int],
    cfos: Real,
    cfo_stds: Real,
    taps: Complex,
    noise_variance: float,
) -> list[SoftSymbols]:
    """Detect `users`, whose `taps` are [K, L, M], with the CFOs and channels as given."""
    if not len(users):
        return []
    decoded = decode_frame(model, frame, np.asarray(cfos), np.asarray(cfo_stds), taps, noise_variance, None)
    return [data for data, _, _ in decoded]


def decode_frame(
    model: CellModel,
    frame: Complex,
    cfos: Real,
    cfo_stds: Real,
    taps: Complex,
    noise: float,
    refit: ChannelRefit | None,
) -> list[tuple[SoftSymbols, float, float]]:
    """Return each user's symbols, its mean CFO over the frame, and that CFO's standard deviation."""
    data = frame[1:]
    taps = taps * model.centred_rotation(cfos)[:, :1, None].conj()
    equalize, states = Equalizer(model, cfos, taps, noise), start_tracks(model, cfos, cfo_stds)
    values = np.empty((len(cfos), len(data), len(model.cell.bins)), np.complex64)
    variances = np.empty(values.shape, np.float32)
    phases, spreads = np.empty((2, *values.shape[:2]))

    for start in range(0, len(data), _SPAN):
        span = slice(start, start + _SPAN)
        found, errors = equalize(data[span])
        phases[:, span], spreads[:, span] = track(model, found, errors, states)
        if refit is not None and (start == 0 or span.stop < len(data)):
            recent = slice(-max(1, _REFIT_SAMPLES // frame.shape[1]), None)
            symbols, doubts = _expected(
                model, found[:, recent], errors[:, recent], phases[:, span][:, recent]
            )
            blocks, sent = data[span][recent], symbols
            if start == 0:
                blocks, sent = (
                    np.concatenate([frame[:1], blocks]),
                    np.concatenate([refit.pilots, symbols], axis=1),
                )
            current = states[:, kernels.RATE] / model.block_turn
            taps = refit.update(blocks, sent, doubts, current, taps)
            equalize = Equalizer(model, current, taps, noise)
            if start == 0:
                # Decode the first span again, with the channels that it has itself improved. The refit has
                # pulled each symbol towards its own decision; left in, that would make LLRs too sure.
                found, errors = equalize(data[span])
                pull = refit.leverage[:, None, None] / len(blocks)
                found[:, recent] += pull / (1 - pull) * (found[:, recent] - symbols)
                track(model, found, errors, start_tracks(model, cfos, cfo_stds))
        values[:, span], variances[:, span] = found, errors
    means, stds = fitted_cfos(model, cfos, cfo_stds, phases, spreads)
    return [(SoftSymbols(values[k], variances[k]), float(means[k]), float(stds[k])) for k in range(len(cfos))]


def _expected(model: CellModel, values: Complex, variances: Real, phases: Real) -> tuple[Complex, Real]:
    """Return the symbols' posterior means, back at their blocks' phases, and each user's uncertain energy."""
    levels, _ = axis_table(model.cell.modulation)
    means, doubts = np.empty(values.shape, np.complex64), np.empty(values.shape[:2])
    for k in range(len(values)):
        kernels.expected_symbols(values[k], variances[k], levels, means[k], doubts[k])
    means *= np.exp(1j * phases)[..., None]
    return means, doubts.sum(axis=1) * values.shape[2]
