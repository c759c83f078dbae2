"""The default method: ADAF's estimate, refined by fitting all users together under a spatial prior."""

import math
from dataclasses import replace
from statistics import median

import numpy as np

from adaf.phy.errors import Notice
from adaf.phy.estimation.beamforming import beamformers, symbol_errors
from adaf.phy.estimation.joint_fit import JointFit
from adaf.phy.estimation.phase_noise import WithinBlocks, within_blocks
from adaf.phy.frame.model import CellModel
from adaf.phy.frame.qam import decodable_variance
from adaf.phy.methods.joint.activity import Outcome
from adaf.phy.methods.joint.precedent import Precedent
from adaf.phy.methods.joint.search import JointSearch
from adaf.phy.methods.protocol import Fit, Search, UserFit
from adaf.phy.methods.verdicts import UNEXPLAINED_SHARE, status_notices
from adaf.phy.numerics.arrays import Complex, Real, power
from adaf.phy.records import ChannelEstimate, ChannelPrior
from adaf.phy.sync.peaks import EDGE_MARGIN

# A user with less than this share of its energy where the cell says has moved, or was misdescribed.
_MISPLACED = 0.1
_DOUBTFUL = 0.35  # Fading can do this much, but so can a slip, which is then worth looking for.
# Unexplained signal, over the noise: in the whole block, and along the users' channels.
_MUCH_UNEXPLAINED, _RESIDUAL_RISE = 0.5, 10.0
_FAINT = 0.06  # Of the pilots' power. Real transmitters leave up to this much that no channel explains.
_CROWDED = 2.0  # From this `JointFit.crowding`, the users' own fits take up most of any other signal.
_MAIN = 1e-3  # A prior's directions with this share of its strongest's power are where it says the user is.
# Detection refits the channels to its decisions. That removes all but the first share of the noise rise; or
# less, from where the errors reach the second share of what can be decoded. Both follow simulated frames.
_ALWAYS_LEFT, _DECISIONS_FAIL = 1 / 3, 0.75


class Joint:
    """Every user of the cell is modelled, whether or not it is reported."""

    any_grid = True

    def __init__(self, model: CellModel) -> None:
        self._model, self.search = model, JointSearch(model)

    def fit(self, frame: Complex, search: Search) -> Fit:
        outcome, precedent = self._outcome(self._model.stack(frame), search)
        if (fit := outcome.fit) is None:
            return self.report(outcome, {}, search)
        within = within_blocks(fit)
        result = self.report(outcome, self._user_fits(fit, within, search), search)
        result.precedent = precedent
        if search.detecting:
            result.links.append(_link(fit, within))
        return result

    def _outcome(self, block: Complex, search: Search) -> tuple[Outcome, Precedent | None]:
        """Start from the frame before, if there is one. If this one does not bear it out, start afresh."""
        if isinstance(earlier := search.precedent, Precedent):
            outcome = self.search.resume(block, search.max_cfo, earlier)
            if later := earlier.followed_by(_precedent(outcome, search), block.size):
                return outcome, later
        outcome = self.search.run(block, search.max_cfo, refit=search.with_data)
        return outcome, _precedent(outcome, search)

    def report(self, outcome: Outcome, fits: dict[int, UserFit], search: Search) -> Fit:
        """Give each user its status, and say what casts doubt on the whole."""
        cell = self._model.cell
        users = [self._judged(user, outcome, fits.get(user), search.max_cfo) for user in search.users]
        doubts = self._doubts(outcome)
        warnings = status_notices(cell, search, users) + doubts
        guessed = [cell.users[k].user_id for k in search.users if k not in self.search.beliefs.stated]
        if (
            guessed
            and outcome.learned
            and self._model.lone_block
            and not any(warning.code == "untrained" for warning in warnings)
        ):
            detail = (
                f"users {guessed} have no angles or training, so their directions came from this block alone"
            )
            warnings.append(Notice("untrained", f"{detail}; train the cell for faster and surer results"))
        shaky = any(peak.weak or peak.status != "ok" for peak in outcome.peaks.values())
        if fit := outcome.fit:
            shaky |= (fit.noise > UNEXPLAINED_SHARE and not self._model.beside_data) or (
                outcome.learned and (fit.coloured() or bool(self._misplaced(fit, _DOUBTFUL)))
            )
        suspect = bool(doubts) or shaky or any(each.status == "cfo_out_of_range" for each in users)
        left_over = self._foreign(outcome) > _MUCH_UNEXPLAINED
        return Fit(users, warnings, suspect or left_over, taps=outcome.taps, left_over=left_over)

    def _judged(self, user: int, outcome: Outcome, fit: UserFit | None, max_cfo: float) -> UserFit:
        if fit is None or fit.cfo is None or user not in outcome.peaks:
            unplaced = user in self.search.beliefs.sharing and user not in self.search.beliefs.stated
            return UserFit("untrained" if unplaced else "not_detected")
        if abs(fit.cfo) > max_cfo + EDGE_MARGIN:
            return UserFit("cfo_out_of_range")
        return UserFit("ambiguous_cfo") if outcome.peaks[user].status == "ambiguous_cfo" else fit

    def _user_fits(self, fit: JointFit, within: WithinBlocks, search: Search) -> dict[int, UserFit]:
        model, users, channels = fit.model, list(fit.users), fit.channels
        _, taps, antennas = channels.shape
        grams = channels.conj() @ channels.transpose(0, 2, 1)
        energies = np.einsum("kii->k", grams).real + 1e-30
        delays = np.einsum("kij,kji->k", model.delay_forms[users, :taps, :taps], grams).real / energies
        stds = within.stds / fit.pilots.spans
        fits = [
            UserFit("ok", cfo, std, delay=delay)
            for cfo, std, delay in zip(fit.cfos.tolist(), stds.tolist(), delays.tolist(), strict=True)
        ]
        # Data give their own SINR.
        for result, error in () if search.with_data else zip(fits, _errors(fit, energies), strict=True):
            result.sinr_db = -10 * math.log10(error)
        if search.include_weights:
            weights: Complex = np.zeros((len(users), antennas, taps), np.complex64)
            counts = beamformers(
                channels, len(fit.block) * fit.noise * (1 + fit.crowding()), search.gain, weights
            )
            if (whitener := fit.aperture.whitener) is not None:
                weights = whitener @ weights
            for result, branches, count in zip(fits, weights, counts.tolist(), strict=True):
                result.weights = branches[:, :count]
        return dict(zip(fit.users, fits, strict=True))

    def _foreign(self, outcome: Outcome) -> float:
        """Return the signal that no pilot explains, over the noise."""
        if outcome.fit is None or not self._model.lone_block:
            return 0.0
        # Where users crowd, the little that is left along their channels tells more than the whole residual.
        rise: float = median(outcome.fit.known.residual_rise.tolist())
        return max(outcome.foreign, rise if rise > _RESIDUAL_RISE else 0.0)

    def _doubts(self, outcome: Outcome) -> list[Notice]:
        fit, doubts = outcome.fit, []
        if fit is None:
            return []
        if not fit.settled:
            doubts.append(Notice("not_converged", "the joint fit had not settled; errors may exceed cfo_std"))
        # Real radios always leave a little, so only what stands out against the users too is named.
        foreign = self._foreign(outcome)
        if foreign > _MUCH_UNEXPLAINED and (outcome.foreign_share > _FAINT or fit.crowding() > _CROWDED):
            doubts.append(
                Notice(
                    "unexplained_signal",
                    f"the block holds signal {10 * math.log10(foreign):+.0f} dB from the noise that no "
                    "user's pilot explains: an interferer, a user missing from the cell, or echoes beyond "
                    "the taps",
                )
            )
        if outcome.learned and (names := self._misplaced(fit, _MISPLACED)):
            doubts.append(
                Notice(
                    "direction_mismatch",
                    f"users {names} arrive mostly from outside their stated or trained directions; the "
                    "results allow for that, but correct the angles or train again",
                )
            )
        return doubts

    def _misplaced(self, fit: JointFit, share: float) -> list[str]:
        """Name the users with less than `share` of their energy in the directions that the cell gives."""
        names = []
        for user, rows in zip(fit.users, fit.plain_channels(), strict=True):
            if prior := self.search.beliefs.stated.get(user):
                main = prior.modes.directions[prior.modes.powers > _MAIN * prior.modes.powers[0]]
                if np.linalg.norm(rows @ main.conj().T) ** 2 < share * np.linalg.norm(rows) ** 2:
                    names.append(self._model.cell.users[user].user_id)
        return names


def _precedent(outcome: Outcome, search: Search) -> Precedent | None:
    """Return what the next frame can start from, if this one is sure of more than the cell says."""
    fit, peaks = outcome.fit, outcome.peaks
    if fit is None or not search.with_data or not (outcome.learned or outcome.profiles is not None):
        return None
    sure = all(peak.status == "ok" and peak.score > 0 for peak in peaks.values())
    if not (sure and fit.settled and fit.aperture.whitener is None):
        return None
    rows = zip(fit.users, fit.cfos.tolist(), fit.known.energies.tolist(), strict=True)
    return Precedent(
        peaks={user: replace(peaks[user], cfo=cfo, energy=energy) for user, cfo, energy in rows},
        priors=fit.priors if outcome.learned else None,
        profiles=outcome.profiles,
        noise=fit.noise / search.gain**2,
    )


def _errors(fit: JointFit, energies: Real) -> Real:
    """Predict each user's error variance after detection, from its channel of so much energy."""
    model, users, channels, cell = fit.model, list(fit.users), fit.channels, fit.model.cell
    responses = np.ascontiguousarray(model.pilot_responses[users, : channels.shape[1]])
    errors, rise = symbol_errors(channels, responses, fit.noise), fit.known.noise_rise
    decodable = [decodable_variance(cell.users[k].modulation or cell.modulation) for k in users]
    kept = np.clip(errors * rise / decodable - _DECISIONS_FAIL, 0, 1)
    errors *= np.maximum(1 + kept * (rise - 1), _ALWAYS_LEFT * rise)
    # What is left along a user's channel meets its symbols too, but not the equaliser's noise gain.
    excess = fit.known.residual_rise
    distortion = (excess - 1) * fit.noise * power(model.pilots[users]).sum(axis=(1, 2)) / energies
    widened: Real = np.maximum(errors * np.sqrt(excess), errors + distortion)
    return widened


def _link(fit: JointFit, within: WithinBlocks) -> ChannelEstimate:
    model, users = fit.model, list(fit.users)
    crowding = np.maximum(fit.known.noise_rise, 1) if model.lone_block else np.ones(len(users))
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
        prior=ChannelPrior(fit.priors.directions, fit.priors.powers, crowding),
    )
