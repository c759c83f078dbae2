"""Measures the users' channels for training: all together from a frame, or one alone from its sounding."""

from dataclasses import replace

import numpy as np

from adaf.phy.frame.model import CellModel
from adaf.phy.methods.adaf.beams import beam_subspace
from adaf.phy.methods.adaf.search import Acquisition
from adaf.phy.methods.joint.estimator import Joint
from adaf.phy.methods.protocol import Fit, Search, UserFit
from adaf.phy.methods.verdicts import status_notices
from adaf.phy.numerics.arrays import Complex

_LEAST_SIGNAL = 0.1  # Of a direction's energy. The strongest is kept even where noise could have given it.


def from_frame(model: CellModel, frame: Complex, search: Search) -> tuple[Fit, dict[int, Complex]]:
    """Return the joint fit's verdicts, and each found user's channel rows."""
    joint = Joint(model)
    outcome, channels = joint.cold(model.stack(frame), search), {}
    if found := outcome.found:
        channels = dict(zip(found.fit.users, found.fit.aperture.plain(found.fit.channels), strict=True))
    # Data would give their own SINR, so this spares predicting one.
    fit = joint.report(outcome, replace(search, with_data=True), {})
    # Both are what training is there to mend.
    warnings = tuple(each for each in fit.warnings if each.code not in ("untrained", "direction_mismatch"))
    return replace(fit, warnings=warnings), channels


def from_sounding(model: CellModel, frame: Complex, search: Search) -> tuple[Fit, dict[int, Complex]]:
    """Return the verdict on a lone user, and its channel rows from every block, with the noise taken out."""
    acquisition = Acquisition(model, {0: beam_subspace(model, np.arange(model.cell.num_antennas))})
    peaks = [acquisition.find(block, [0], search.max_cfo, weights=False)[0] for block in frame]
    best = max(peaks, key=lambda peak: (peak.status == "ok", peak.score))
    verdict = UserFit("ok", best.cfo, best.cfo_std) if best.status == "ok" else UserFit(best.status)
    fit = Fit((verdict,), status_notices(model.cell, search, [verdict]), best.weak)
    pilot = (model.pilot_bases[0].vectors * model.rotation(best.cfo)).conj()
    blocks = frame[[peak.status == "ok" or peak is best for peak in peaks]].astype(np.complex128)
    rows = (pilot @ blocks).reshape(-1, frame.shape[2])
    noise = max(np.linalg.norm(blocks) ** 2 - np.linalg.norm(rows) ** 2, 0) / (blocks.size - rows.size)
    _, values, directions = np.linalg.svd(rows, full_matrices=False)
    # Noise alone has no singular value past the edge of Marchenko and Pastur's law.
    clear = values**2 > noise * np.sum(np.sqrt(rows.shape)) ** 2
    clear[0] = True
    energies = np.maximum(values**2 - noise * sum(rows.shape), _LEAST_SIGNAL * values**2)
    return fit, {0: np.sqrt(energies[clear, None]) * directions[clear]}


def covariance_of(model: CellModel, rows: Complex) -> Complex:
    size = model.cell.num_antennas
    full = np.zeros((len(rows), size), np.complex128)
    full[:, model.antennas] = rows * (np.sqrt(size) / np.linalg.norm(rows))
    covariance: Complex = (full.conj().T @ full).astype(np.complex64)
    return covariance
