"""What to do with a fit whose priors do not suit its block: learn them, the array, and any interferer."""

from dataclasses import replace

import numpy as np

from adaf.phy.estimation.joint_fit import JointFit
from adaf.phy.estimation.learning import recalibrate, relearn, trim_gains
from adaf.phy.numerics.arrays import Real
from adaf.phy.numerics.interference import Interference

_UPDATES = 16
_WHITENINGS = 3
# Levels of `JointFit.crowding`. Above the first, antenna errors may be the cause. Above the second,
# tighter priors are worth learning. Above the third, too little is left to tell an interferer by.
_SPREAD_THIN, _CROWDED, _SATURATED = 1.3, 2.0, 4.0
# An update of the gains, or of the priors, is making progress if it leaves less than this share of the noise.
_BY_GAINS, _BY_PRIORS = 0.8, 0.93
STALLED = 0.01  # Priors may go on changing, but a change of this share in the noise that users meet is none.


def needs_adapting(fit: JointFit) -> bool:
    # Over several blocks, or beside data, the residual is coloured by the users themselves.
    return fit.lacks_directions() or (fit.model.lone_block and fit.coloured()) or fit.crowding() > _CROWDED


def adapt(fit: JointFit, adaf_cfos: Real) -> tuple[float, float]:
    """Improve the fit. Return the power that belongs to no user's pilots, over the noise's and as it is."""
    _learn(fit)
    if not fit.model.lone_block:
        return 0.0, 0.0
    if fit.crowding() >= _SATURATED:
        return 0.0, 0.0
    found = Interference.of(fit.residual)
    if (foreign := found.over_noise) > 1:
        # The fit has bent towards the interferer, which ADAF nulled; so start again from ADAF.
        cfos, worst = adaf_cfos, np.argsort(-fit.known.residual_rise)
        for _ in range(_WHITENINGS):
            interference = Interference.of(*fit.beside_pilots(worst, cfos))
            fit.cfos[:], fit.nulled = cfos, len(interference.levels)
            fit.see_through(replace(fit.aperture, whitener=interference.weighting(0.5)))
            fit.refine()
            cfos = fit.cfos.copy()
        _learn(fit)
    return foreign, foreign * found.noise


def _learn(fit: JointFit) -> None:
    calibrating = True
    for _ in range(_UPDATES):
        before, met = fit.noise, fit.noise * (1 + fit.crowding())
        if trim_gains(fit):
            fit.refine(3)
            # While gains explain the misfit, rays added for it would only blur the priors.
            if fit.noise < _BY_GAINS * before:
                continue
        changed = relearn(fit)
        fit.refine(3)
        if calibrating and fit.crowding() > _SPREAD_THIN and (calibrating := recalibrate(fit)):
            fit.refine(4)
            continue
        if (not changed and fit.noise > _BY_PRIORS * before) or abs(
            fit.noise * (1 + fit.crowding()) / met - 1
        ) < STALLED:
            break
    if not fit.settled:
        fit.refine()
