"""Turns a joint fit into each user's result, the warnings, and the channel estimate that detection takes."""

import math
from collections.abc import Mapping
from statistics import median

import numpy as np

from adaf.phy.errors import Notice
from adaf.phy.estimation.adaptation import CROWDED, coloured
from adaf.phy.estimation.beamforming import beamformers, symbol_errors
from adaf.phy.estimation.joint_fit import JointFit
from adaf.phy.estimation.phase_noise import WithinBlocks, within_blocks
from adaf.phy.frame.qam import decodable_variance
from adaf.phy.methods.joint.acquisition import Acquired, learned
from adaf.phy.methods.joint.activity import ActivityDetector
from adaf.phy.methods.protocol import Fit, Search, UserFit
from adaf.phy.methods.verdicts import UNEXPLAINED_SHARE, status_notices, users_notice
from adaf.phy.numerics.arrays import Complex, Real, power
from adaf.phy.records import ChannelEstimate, ChannelPrior
from adaf.phy.sync.peaks import EDGE_MARGIN

# A user with less than this share of its energy where the cell says has moved, or was misdescribed.
_MISPLACED = 0.1
_DOUBTFUL = 0.35  # Fading can do this much, but so can a slip, which is then worth looking for.
# Unexplained signal, over the noise: in the whole block, and along the users' channels.
_MUCH_UNEXPLAINED, _RESIDUAL_RISE = 0.5, 10.0
_FAINT = 0.06  # Of the pilots' power. Real transmitters leave up to this much that no channel explains.
# Detection refits the channels to its decisions. That removes all but the first share of the noise rise; or
# less, from where the errors reach the second share of what can be decoded. Both follow simulated frames.
_ALWAYS_LEFT, _DECISIONS_FAIL = 1 / 3, 0.75

_GUESSED = (
    "have no angles or training, so their directions came from this block alone; train the cell for faster "
    "and surer results"
)
_MISMATCH = (
    "arrive mostly from outside their stated or trained directions; the results allow for that, but correct "
    "the angles or train again"
)


def report(
    detector: ActivityDetector, found: Acquired | None, search: Search, starts: Mapping[int, object]
) -> Fit:
    """Give each user its status, and say what casts doubt on the whole. `starts` are the warm starts."""
    model, directions = detector.model, detector.directions
    unplaced = directions.sharing - directions.stated.keys()
    fits = {k: UserFit("untrained" if k in unplaced else "not_detected") for k in search.users}
    if found is None:
        users = tuple(fits.values())
        return Fit(users, status_notices(model.cell, search, users), stage="acquisition")
    fit, within = found.fit, within_blocks(found.fit)
    fits |= _user_fits(found, within, search, starts)
    users, own = tuple(fits[k] for k in search.users), bool(learned(detector, fit))
    shares = _stated_shares(detector, fit)
    doubts, left_over = _doubts(found, shares)
    warnings = status_notices(model.cell, search, users) + doubts
    guessed = [k for k in search.users if k not in directions.stated]
    if (
        guessed
        and model.lone_block
        and not detector.roomy
        and all(each.code != "untrained" for each in warnings)
    ):
        warnings += (users_notice(model.cell, "untrained", guessed, _GUESSED, "aoa_deg"),)
    suspect = (
        bool(doubts)
        or left_over
        or any(peak.weak or peak.status != "ok" for peak in found.peaks.values())
        or any(user.status == "cfo_out_of_range" for user in users)
        or (fit.noise > UNEXPLAINED_SHARE and not model.beside_data)
        or min(shares.values(), default=1) < _DOUBTFUL
        or (own and coloured(fit))
    )
    links = (_channel_estimate(fit, within),) if search.detecting else ()
    return Fit(users, warnings, suspect, links, left_over=left_over, stage=found.stage)


def _user_fits(
    found: Acquired, within: WithinBlocks, search: Search, starts: Mapping[int, object]
) -> dict[int, UserFit]:
    fit, results = found.fit, {}
    channels, taps = fit.channels, fit.channels.shape[1]
    grams = channels.conj() @ channels.transpose(0, 2, 1)
    energies = np.einsum("kii->k", grams).real + 1e-30
    delays = (
        np.einsum("kij,kji->k", fit.model.delay_forms[list(fit.users), :taps, :taps], grams).real / energies
    )
    nothing = [None] * len(fit.users)
    # Data give their own SINR.
    sinrs = nothing if search.with_data else (-10 * np.log10(_errors(fit, energies))).tolist()
    weights = _weights(fit, search.gain) if search.include_weights else nothing
    columns = fit.cfos.tolist(), (within.stds / fit.pilots.spans).tolist(), sinrs, weights, delays.tolist()
    for user, cfo, std, sinr, branches, delay in zip(fit.users, *columns, strict=True):
        if (peak := found.peaks.get(user)) is None:
            continue
        if abs(cfo) > search.max_cfo + EDGE_MARGIN:
            results[user] = UserFit("cfo_out_of_range")
        elif peak.status == "ambiguous_cfo":
            results[user] = UserFit(peak.status)
        else:
            results[user] = UserFit("ok", cfo, std, sinr, branches, delay, starts.get(user))
    return results


def _doubts(found: Acquired, stated_shares: Mapping[int, float]) -> tuple[tuple[Notice, ...], bool]:
    """Return the warnings on the fit, and whether it has left much more than noise."""
    fit, doubts = found.fit, []
    if not found.settled:
        doubts.append(Notice("not_converged", "the joint fit had not settled; errors may exceed cfo_std"))
    seen = found.foreign.over_noise if found.foreign else 0.0
    # Where users crowd, the little that is left along their channels tells more than the whole residual.
    rise: float = median(fit.known.residual_rise.tolist()) if fit.model.lone_block else 0.0
    foreign = max(seen, rise if rise > _RESIDUAL_RISE else 0.0)
    # Real radios always leave a little, so only what stands out against the users too is named.
    loud = fit.noise_enhancement > CROWDED or (found.foreign and seen * found.foreign.noise > _FAINT)
    if foreign > _MUCH_UNEXPLAINED and loud:
        detail = f"the block holds signal {10 * math.log10(foreign):+.0f} dB from the noise"
        doubts.append(Notice("unexplained_signal", f"{detail} that no user's pilot explains"))
    if misplaced := [user for user, share in stated_shares.items() if share < _MISPLACED]:
        doubts.append(users_notice(fit.model.cell, "direction_mismatch", misplaced, _MISMATCH, "aoa_deg"))
    return tuple(doubts), foreign > _MUCH_UNEXPLAINED


def _stated_shares(detector: ActivityDetector, fit: JointFit) -> dict[int, float]:
    """Return the share of each user's energy that lies in the directions that the cell gives it.

    Users whose stated priors served are left out.
    """
    shares = {}
    for user, used, rows in zip(fit.users, fit.priors.each, fit.aperture.plain(fit.channels), strict=True):
        if (prior := detector.directions.stated.get(user, used)) is not used:
            main = prior.modes.directions[prior.modes.main]
            shares[user] = float(power(rows @ main.conj().T).sum() / (power(rows).sum() + 1e-30))
    return shares


def _weights(fit: JointFit, gain: float) -> list[Complex]:
    whitener, noise = fit.aperture.whitener, len(fit.received) * fit.noise * (1 + fit.noise_enhancement)
    return [gain * (own if whitener is None else whitener @ own) for own in beamformers(fit.channels, noise)]


def _errors(fit: JointFit, energies: Real) -> Real:
    """Predict each user's error variance after detection, from its channel of so much energy."""
    model, users, channels, cell = fit.model, list(fit.users), fit.channels, fit.model.cell
    responses = model.pilot_responses[users, : channels.shape[1]]
    errors, rise = symbol_errors(channels, responses, fit.noise), fit.known.noise_rise
    decodable = [decodable_variance(cell.users[k].modulation or cell.modulation) for k in users]
    kept = np.clip(errors * rise / decodable - _DECISIONS_FAIL, 0, 1)
    errors *= np.maximum(1 + kept * (rise - 1), _ALWAYS_LEFT * rise)
    # What is left along a user's channel meets its symbols too, but not the equaliser's noise gain.
    excess = fit.known.residual_rise
    distortion = (excess - 1) * fit.noise * power(model.pilots[users]).sum(axis=(1, 2)) / energies
    widened: Real = np.maximum(errors * np.sqrt(excess), errors + distortion)
    return widened


def _channel_estimate(fit: JointFit, within: WithinBlocks) -> ChannelEstimate:
    model, users = fit.model, list(fit.users)
    enhancement = np.maximum(fit.known.noise_rise, 1) if model.lone_block else np.ones(len(users))
    return ChannelEstimate(
        model=model,
        users=users,
        blocks=model.cell.pilot_blocks,
        origins=model.origins[users],
        cfos=fit.cfos.copy(),
        within_cfos=within.cfos,
        within_stds=within.stds,
        taps=fit.taps(),
        noise=np.full(len(users), fit.noise),
        combiner=fit.aperture.whitener,
        prior=ChannelPrior(fit.priors.directions, fit.priors.powers, enhancement),
    )
