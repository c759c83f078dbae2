"""The default method: ADAF's estimate, refined by fitting all users together under a spatial prior."""

import math

import numpy as np

from adaf.phy.detection.demapper import decodable_variance
from adaf.phy.detection.joint import decode_frame
from adaf.phy.detection.refit import ChannelRefit
from adaf.phy.errors import Notice
from adaf.phy.frame.model import CellModel
from adaf.phy.methods.adaf.search import EDGE_MARGIN
from adaf.phy.methods.joint.combining import beamformers, symbol_errors
from adaf.phy.methods.joint.fit import JointFit
from adaf.phy.methods.joint.refinement import HINDRANCE, LOUDNESS
from adaf.phy.methods.joint.search import JointSearch, Outcome
from adaf.phy.methods.protocol import Fit, Search, UserFit
from adaf.phy.methods.verdicts import UNEXPLAINED_SHARE, status_notices
from adaf.phy.numerics.arrays import Complex

# A user with less than this share of its energy where the cell says has moved, or was misdescribed.
_MISPLACED = 0.1
_DOUBTFUL = 0.35  # Fading can do this much, but so can a slip, which is then worth looking for.
# Unexplained signal, over the noise: in the whole block, and along the users' channels.
_MUCH_UNEXPLAINED, _LOUD = 0.5, 10.0


class Joint:
    """Every user of the cell is modelled, whether or not it is reported."""

    def __init__(self, model: CellModel) -> None:
        self._model, self.search = model, JointSearch(model)

    def estimate(self, block: Complex, search: Search) -> Fit:
        outcome = self.search.run(block, search.max_cfo)
        return self.report(outcome, self._user_fits(outcome.fit, search), search)

    def detect(self, frame: Complex, search: Search) -> Fit:
        outcome, fits = self.search.run(frame[0], search.max_cfo), {}
        if fit := outcome.fit:
            seen = fit.roster.aperture.seen(frame)
            decoded = decode_frame(
                self._model, seen, fit.cfos, fit.cfo_stds(), fit.taps(), fit.noise, ChannelRefit(fit)
            )
            for user, (data, cfo, cfo_std) in zip(fit.roster.users, decoded, strict=True):
                fits[user] = UserFit("ok", cfo, cfo_std, data=data)
        return self.report(outcome, fits, search)

    def report(self, outcome: Outcome, fits: dict[int, UserFit], search: Search) -> Fit:
        """Give each user its status, and say what casts doubt on the whole."""
        cell = self._model.cell
        users = [self._judged(user, outcome, fits.get(user), search.max_cfo) for user in search.users]
        doubts = self._doubts(outcome)
        warnings = status_notices(cell, search, users) + doubts
        guessed = [cell.users[k].user_id for k in search.users if k not in self.search.stated]
        if guessed and not any(warning.code == "untrained" for warning in warnings):
            detail = (
                f"users {guessed} have no angles or training, so their directions came from this block alone"
            )
            warnings.append(Notice("untrained", f"{detail}; train the cell for faster and surer results"))
        shaky = any(peak.weak or peak.status != "ok" for peak in outcome.peaks.values())
        if fit := outcome.fit:
            shaky |= fit.noise > UNEXPLAINED_SHARE or (
                outcome.learned and (fit.coloured() or bool(self._misplaced(fit, _DOUBTFUL)))
            )
        return Fit(
            users, warnings, bool(doubts) or shaky or any(each.status == "cfo_out_of_range" for each in users)
        )

    def _judged(self, user: int, outcome: Outcome, fit: UserFit | None, max_cfo: float) -> UserFit:
        if fit is None or fit.cfo is None or user not in outcome.peaks:
            unplaced = user in self.search.shared_pilot and user not in self.search.stated
            return UserFit("untrained" if unplaced else "not_detected")
        if abs(fit.cfo) > max_cfo + EDGE_MARGIN:
            return UserFit("cfo_out_of_range")
        return UserFit("ambiguous_cfo") if outcome.peaks[user].status == "ambiguous_cfo" else fit

    def _user_fits(self, fit: JointFit | None, search: Search) -> dict[int, UserFit]:
        if fit is None:
            return {}
        users, taps, antennas = fit.channels.shape
        responses = self._model.pilot_responses[list(fit.roster.users), :taps]
        errors = symbol_errors(fit.channels, np.ascontiguousarray(responses), fit.noise)
        # Detection refits the channels to its decisions. That removes most of the channels' own errors, but
        # less the more of the decisions are wrong.
        hindrance = fit.table[:, HINDRANCE]
        kept = np.clip(errors * hindrance / decodable_variance(self._model.cell.modulation) - 0.75, 0, 1)
        errors *= np.maximum(1 + kept * (hindrance - 1), hindrance / 3)
        # What is left along a user's channel meets its symbols too, but not the equaliser's noise gain.
        errors *= np.sqrt(fit.table[:, LOUDNESS])
        fits = [
            UserFit("ok", cfo, std, -10 * math.log10(error))
            for cfo, std, error in zip(
                fit.cfos.tolist(), fit.cfo_stds().tolist(), errors.tolist(), strict=True
            )
        ]
        if search.include_weights:
            weights = np.zeros((users, antennas, taps), np.complex64)
            counts = beamformers(
                fit.channels, len(fit.block) * fit.noise * (1 + fit.crowding()), search.gain, weights
            )
            if (whitener := fit.roster.aperture.whitener) is not None:
                weights = whitener @ weights
            for result, branches, count in zip(fits, weights, counts.tolist(), strict=True):
                result.weights = branches[:, :count]
        return dict(zip(fit.roster.users, fits, strict=True))

    def _doubts(self, outcome: Outcome) -> list[Notice]:
        fit, doubts = outcome.fit, []
        if fit is None:
            return []
        if not fit.settled:
            doubts.append(Notice("not_converged", "the joint fit had not settled; errors may exceed cfo_std"))
        # Where users crowd, the little that is left along their channels tells more than the whole residual.
        loudness = float(np.median(fit.table[:, LOUDNESS]))
        foreign = max(outcome.foreign, loudness if loudness > _LOUD else 0.0)
        if foreign > _MUCH_UNEXPLAINED:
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
        for user, rows in zip(fit.roster.users, fit.plain_channels(), strict=True):
            if prior := self.search.stated.get(user):
                main = prior.modes.directions[prior.modes.powers > 1e-3 * prior.modes.powers[0]]
                if np.linalg.norm(rows @ main.conj().T) ** 2 < share * np.linalg.norm(rows) ** 2:
                    names.append(self._model.cell.users[user].user_id)
        return names
