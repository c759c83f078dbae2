"""The receiver: checks samples once, runs a method, and shapes its results."""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial

import numpy as np
from numpy.typing import ArrayLike

from adaf.phy.detection.demapper import demap, undecodable
from adaf.phy.diagnosis.causes import diagnose
from adaf.phy.errors import Notice
from adaf.phy.frame.cell import Cell
from adaf.phy.frame.model import CellModel
from adaf.phy.intake.framing import Layout, to_frame
from adaf.phy.intake.screening import Screened, screen
from adaf.phy.methods import DEFAULT_METHOD, METHODS, build_estimator
from adaf.phy.methods.protocol import Estimator, Fit, Search, UserFit
from adaf.phy.results import Detection, Estimate, UserDetection, UserEstimate


class Receiver:
    """Estimates CFOs and detects data for one cell.

    What depends only on the cell is computed on first use and kept. Threads may share a receiver.
    """

    def __init__(self, cell: Cell) -> None:
        self.cell = cell
        models = lru_cache(maxsize=2)(partial(CellModel, cell))
        self._model: Callable[[tuple[int, ...]], CellModel] = models
        self._estimator: Callable[[str, tuple[int, ...]], Estimator] = lru_cache(maxsize=len(METHODS) + 1)(
            lambda method, dropped: build_estimator(method, models(dropped))
        )

    def estimate(
        self,
        training_block: ArrayLike,
        *,
        method: str = DEFAULT_METHOD,
        user_ids: Sequence[str] | None = None,
        max_cfo: float = 0.5,
        include_weights: bool = True,
        ignore_antennas: Sequence[int] = (),
        layout: Layout | None = None,
    ) -> Estimate:
        """Find each user's CFO, within ±`max_cfo` subcarrier spacings, from one block [N, M].

        `layout` describes samples that are arranged otherwise. Raises `InputError` on bad input.
        """
        users = self._users(user_ids, max_cfo)
        framed = to_frame(
            training_block, self.cell, layout, field="training_block", max_cfo=max_cfo, max_blocks=1
        )
        clean = screen(framed.frame, self.cell, ignore_antennas, field="training_block")
        search = Search(users, float(max_cfo), include_weights, clean.gain)
        fit = self._estimator(method, clean.dropped).estimate(clean.frame[0], search)
        self._review(fit, clean, search)
        results = tuple(
            self._estimate_of(k, user, clean) for k, user in zip(search.users, fit.users, strict=True)
        )
        return Estimate(method, results, (*framed.warnings, *clean.warnings, *fit.warnings))

    def detect(
        self,
        frame: ArrayLike,
        *,
        method: str = DEFAULT_METHOD,
        user_ids: Sequence[str] | None = None,
        max_cfo: float = 0.5,
        include_llrs: bool = False,
        include_equalized: bool = False,
        include_block_sinr: bool = False,
        ignore_antennas: Sequence[int] = (),
        layout: Layout | None = None,
    ) -> Detection:
        """Synchronise on a frame [B, N, M], training block first, and detect its B-1 data blocks.

        `layout` describes samples that are arranged otherwise. Raises `InputError` on bad input.
        """
        search = Search(self._users(user_ids, max_cfo), float(max_cfo))
        framed = to_frame(frame, self.cell, layout, field="frame", max_cfo=max_cfo, min_blocks=2)
        clean = screen(framed.frame, self.cell, ignore_antennas, field="frame")
        fit = self._estimator(method, clean.dropped).detect(clean.frame, search)
        fit.suspect |= any(
            user.data is not None and undecodable(user.data, self.cell.modulation) for user in fit.users
        )
        self._review(fit, clean, search)
        users = tuple(
            self._detection_of(k, user, include_llrs, include_equalized)
            for k, user in zip(search.users, fit.users, strict=True)
        )
        return Detection(method, users, (*framed.warnings, *clean.warnings, *fit.warnings))

    def _users(self, user_ids: Sequence[str] | None, max_cfo: float) -> list[int]:
        self.cell.check_search(max_cfo)
        return self.cell.user_indices(user_ids)

    def _review(self, fit: Fit, clean: Screened, search: Search) -> None:
        if not fit.suspect and "not_detected" not in [user.status for user in fit.users]:
            return
        diagnose(self._model(clean.dropped), clean.frame[0], search, fit)
        explained = any(warning.code != "untrained" for warning in fit.warnings)
        if (
            len(fit.users) == len(self.cell.users)
            and not explained
            and all(user.status == "not_detected" for user in fit.users)
        ):
            detail = (
                "no user's pilot was found: either nobody is sending, or the cell's pilots, its number of "
                "antennas or the block's start are not those of these samples"
            )
            fit.warnings.append(Notice("no_pilots_found", detail))

    def _estimate_of(self, index: int, fit: UserFit, clean: Screened) -> UserEstimate:
        user_id = self.cell.users[index].user_id
        if fit.cfo is None:
            return UserEstimate(user_id, fit.status)
        weights = fit.weights
        if weights is not None and clean.dropped:
            weights = np.zeros((self.cell.num_antennas, weights.shape[1]), np.complex64)
            weights[self._model(clean.dropped).antennas] = fit.weights
        cfo_hz = fit.cfo * self.cell.subcarrier_spacing_hz
        return UserEstimate(user_id, fit.status, fit.cfo, cfo_hz, fit.cfo_std, fit.sinr_db, weights)

    def _detection_of(
        self, index: int, fit: UserFit, include_llrs: bool, include_equalized: bool
    ) -> UserDetection:
        user_id = self.cell.users[index].user_id
        if fit.cfo is None or fit.data is None:
            return UserDetection(user_id, fit.status)
        decided = demap(fit.data, self.cell.modulation, include_llrs)
        return UserDetection(
            user_id,
            fit.status,
            cfo=fit.cfo,
            cfo_hz=fit.cfo * self.cell.subcarrier_spacing_hz,
            cfo_std=fit.cfo_std,
            sinr_db=decided.sinr_db,
            evm=decided.evm,
            symbols=decided.symbols,
            bits=decided.bits,
            llrs=decided.llrs,
            equalized=fit.data.values if include_equalized else None,
        )
