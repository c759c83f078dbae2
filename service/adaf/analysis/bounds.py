"""Cramér-Rao bounds on the CFOs for given channels."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft, linalg

from adaf.analysis.spatial import channel_modes
from adaf.phy.errors import InputError, check_number
from adaf.phy.frame.cell import Cell
from adaf.phy.frame.model import CellModel
from adaf.phy.numerics.arrays import Array, Complex, Integer, Real

# The exact joint bound factors one matrix of this order at most: 1 GB.
_MAX_UNKNOWNS = 8000
# Guard bands leave combinations of taps that send almost nothing; below this amplitude they are dropped.
_RANK_TOLERANCE = 1e-4
_LEAST_INFORMATION = 1e-9  # Of what a CFO has alone. Any less is rounding error.
_NEGLIGIBLE_MODE = 1e-4  # Modes that stay 40 dB under the noise change nothing.
_LEAST_NOISE = 1e-12  # Of the strongest mode, to keep a noiseless bound's matrix invertible.


def single_user_bound(
    cell: Cell, channels: ArrayLike, noise_variance: float, *, delays: ArrayLike | None = None
) -> Real:
    """Return each user's bound σ²/(2‖P⊥DBH‖²) [K], as if it were alone and its taps unknown.

    B stacks all the user's pilots, over which its channel holds still; its data are not counted.
    `channels` is [K, L, M], at the known `delays` [K, L] in samples (default: the cell's taps). A user
    whose channel is zero gets infinity.
    """
    if delays is None and cell.num_taps is None:
        raise InputError("missing_field", "the cell has no num_taps; expected the taps' delays in delays")
    if delays is None:
        delays = np.tile(cell.delays, (len(cell.users), 1))
    lags = _checked("delays", delays, (len(cell.users), np.shape(np.atleast_1d(delays))[-1]), float)
    taps = _checked("channels", channels, (*lags.shape, cell.num_antennas), complex)
    check_number("noise_variance", noise_variance, 0)
    users = zip(cell.grid.pilots.astype(complex), lags, taps, strict=True)
    energy = np.array([_sensitivity_energy(cell, cell.grid.starts, *user) for user in users])
    bound: Real = np.divide(noise_variance, 2 * energy, out=np.full(len(taps), np.inf), where=energy > 0)
    return bound


def check_papers_frame(cell: Cell, what: str) -> None:
    """Refuse a cell for which the paper's analysis does not hold."""
    gridded = [user.user_id for user in cell.users if user.pilot is None]
    early = [user.user_id for user, data in zip(cell.users, cell.grid.data, strict=True) if data[0].any()]
    if gridded:
        cause = f"user {gridded[0]!r} has a pilot_grid"
    elif early:
        cause = f"user {early[0]!r} sends data in the training block"
    elif cell.num_taps is None:
        cause = "the cell has no num_taps"
    else:
        return
    raise InputError(
        "outside_validity", f"{cause}; for {what}, expected one training block of pilots, and num_taps"
    )


def joint_bound(
    cell: Cell, channels: ArrayLike, noise_variance: float, *, cfo: ArrayLike, spatial_prior: bool = True
) -> Real:
    """Return each user's bound [K] when all CFOs and channels are unknown together.

    `channels` is [K, L, M] and `cfo` [K]. With `spatial_prior`, the receiver knows each user's power
    and spatial covariance (trained, or that of its sector): the hybrid bound. Without it the taps are
    free, and the bound exists only while the pilots outnumber them; otherwise this raises `InputError`.
    The result is never below `single_user_bound`. A user whose channel is zero gets infinity.
    """
    check_papers_frame(cell, "joint_bound")
    taps = _checked("channels", channels, (len(cell.users), len(cell.delays), cell.num_antennas), complex)
    offsets = _checked("cfo", cfo, (len(cell.users),), float)
    check_number("noise_variance", noise_variance, 0)
    model = CellModel(cell)
    present = [k for k, h in enumerate(taps) if h.any()]
    bound = np.full(len(taps), np.inf)
    if not present:
        return bound
    turns = model.rotation(offsets)[..., None]
    # What the user's own taps could absorb is left out of each derivative, so no prior can claim it.
    slopes = np.stack([turns[k] * cfo_sensitivity(model, k) @ taps[k] for k in present])
    signals = [turns[k] * model.pilot_bases[k].vectors.T for k in present]
    if spatial_prior:
        absorbed = _absorbed_under_prior(model, present, signals, slopes, taps, noise_variance)
    else:
        absorbed = _absorbed_freely(cell, signals, slopes)
    flat = slopes.reshape(len(present), -1)
    information = (flat.conj() @ flat.T - absorbed).real
    scale = np.linalg.norm(flat, axis=1)
    information /= np.outer(scale, scale)
    if np.linalg.eigvalsh(information)[0] < _LEAST_INFORMATION:
        raise InputError(
            "underdetermined", "the users' taps can mimic a change of CFO, so no finite joint bound exists"
        )
    bound[present] = noise_variance / 2 * np.diag(np.linalg.inv(information)) / scale**2
    return bound


def cfo_sensitivity(model: CellModel, user: int) -> Complex:
    """Return P⊥DB [N, L], of energy d in Eq. (25): what a CFO does to each tap that others cannot."""
    size, vectors = model.cell.num_subcarriers, model.pilot_bases[user].vectors
    ramp = 2j * np.pi * np.arange(size) / size
    slope = ramp[:, None] * model.convolution_matrix(model.cell.users[user].known_symbols[0])
    sensitivity: Complex = slope - vectors.T @ (vectors.conj() @ slope)
    return sensitivity


def _sensitivity_energy(cell: Cell, starts: Integer, pilots: Complex, delays: Real, taps: Complex) -> float:
    """Return ‖P⊥DBH‖² for `pilots` [B, A]. Taps act on each subcarrier alone, so P⊥ needs no stacked B."""
    size, power = cell.num_subcarriers, np.abs(pilots) ** 2
    responses = np.exp(-2j * np.pi / size * np.outer((cell.bins + size // 2) % size - size // 2, delays))
    channel = responses @ taps
    # Taps absorb a constant phase, so time may count from the pilots' centre, which keeps the sums small.
    centre = np.average(starts, weights=power.sum(axis=1)) + (size - 1) / 2
    spectrum = np.zeros((size, cell.num_antennas), complex)
    energy, matched = 0.0, np.zeros_like(channel)
    for block in np.flatnonzero(power.any(axis=1)):
        spectrum[cell.bins] = pilots[block, :, None] * channel
        ramp = 2 * np.pi / size * (starts[block] + np.arange(size) - centre)
        slope = fft.fft(ramp[:, None] * fft.ifft(spectrum, axis=0), axis=0)
        energy += float(np.linalg.norm(slope)) ** 2
        matched += pilots[block, :, None].conj() * slope[cell.bins]
    gains = np.sqrt(power.sum(axis=0))[:, None]
    basis = linalg.orth(gains * responses, _RANK_TOLERANCE)
    return energy - float(np.linalg.norm(basis.conj().T @ (matched / np.where(gains, gains, 1)))) ** 2


def _absorbed_freely(cell: Cell, signals: list[Complex], slopes: Complex) -> Complex:
    stacked = np.hstack(signals)
    unknowns = stacked.shape[1] + len(signals)
    if unknowns > len(cell.bins):
        raise InputError(
            "underdetermined",
            f"{len(signals)} users have {unknowns} unknown taps and CFOs for {len(cell.bins)} pilots; "
            "expected no more unknowns than pilots, or spatial_prior",
        )
    inside = (linalg.orth(stacked).conj().T @ slopes).reshape(len(signals), -1)
    absorbed: Complex = inside.conj() @ inside.T
    return absorbed


def _absorbed_under_prior(
    model: CellModel,
    users: list[int],
    signals: list[Complex],
    slopes: Complex,
    taps: Complex,
    noise_variance: float,
) -> Complex:
    """Return GᴴA (AᴴA + σ²I)⁻¹ AᴴG, where A maps white unit variables to the block."""
    times, spaces = [], []
    for k, signal in zip(users, signals, strict=True):
        times.append(signal * model.pilot_bases[k].gains * np.sqrt(np.mean(np.abs(taps[k]) ** 2)))
        modes = channel_modes(model, k)
        strength = np.linalg.norm(modes, axis=1) * np.linalg.norm(times[-1][:, 0])
        spaces.append(modes[strength**2 >= min(_NEGLIGIBLE_MODE * noise_variance, strength.max() ** 2)])
    pairs = list(zip(times, spaces, strict=True))
    unknowns = sum(time.shape[1] * len(space) for time, space in pairs)
    if unknowns > _MAX_UNKNOWNS:
        raise InputError(
            "too_large",
            f"the exact joint bound has {unknowns} unknowns; expected at most {_MAX_UNKNOWNS} "
            "(`predict` gives its large-array form at any size)",
        )
    gram = np.block([[np.kron(t.conj().T @ u, s.conj() @ v.T) for u, v in pairs] for t, s in pairs])
    gram[np.diag_indices(unknowns)] += max(noise_variance, _LEAST_NOISE * gram.diagonal().real.max())
    matched = np.hstack([(t.conj().T @ slopes @ s.conj().T).reshape(len(users), -1) for t, s in pairs])
    absorbed: Complex = matched.conj() @ linalg.cho_solve(
        linalg.cho_factor(gram, overwrite_a=True), matched.T
    )
    return absorbed


def _checked(field: str, values: ArrayLike, shape: tuple[int, ...], kind: type) -> Array:
    array: Array = np.asarray(values, kind)
    if array.shape != shape:
        raise InputError("wrong_shape", f"{field} has shape {[*array.shape]}; expected {[*shape]}")
    if not np.isfinite(array).all():
        raise InputError("non_finite", f"{field} has NaN or infinity; expected finite values")
    return array
