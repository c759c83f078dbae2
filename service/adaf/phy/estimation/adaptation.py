"""Tests a fit's residual against noise. Where it fails, learns the priors, the array and any interferer."""

from dataclasses import replace

import numpy as np
from scipy import fft, linalg, special

from adaf.phy.estimation.joint_fit import JointFit
from adaf.phy.estimation.learning import recalibrated, relearned, with_trimmed_gains
from adaf.phy.numerics.arrays import Integer, Real, power
from adaf.phy.numerics.interference import NOISE_FLOOR, Interference

# A prior lacks directions if one beam of the leftovers is stronger than noise is in this share of blocks; or
# if all together exceed what is expected, which is known to a tenth, by so many deviations.
_FALSE_BEAM, _KNOWN_TO, _DEVIATIONS = 0.02, 1.1, 4
_TESTED_ROWS = 32  # The samples on which the residual's whiteness is tested.
# What a white residual's concentration may exceed its mean by, in 1/M and 1/rows: with no noise enhancement,
# and for each unit of it. They were set by trial, to pass cells that are as stated.
_COLOUR_BY_ANTENNAS, _COLOUR_BY_ROWS = (0.7, 1.0), (0.1, 0.3)

_UPDATES, _ROUNDS_BETWEEN, _WHITENINGS = 16, 3, 3
_MOST_CLEARED = 128  # Delay modes.
# Levels of noise enhancement. Above the first, antenna errors may be the cause. Above the second, tighter
# priors are worth learning. Above the third, too little is left to tell an interferer by.
_SPREAD_THIN, CROWDED, _SATURATED = 1.3, 2.0, 4.0
# An update of the gains, or of the priors, is making progress if it leaves less than this share of the noise.
_BY_GAINS, _BY_PRIORS = 0.8, 0.93
_STALLED = 0.01  # Priors may go on changing, but a change of this share in the noise that users meet is none.


def needs_adapting(fit: JointFit) -> bool:
    # Over several blocks, or beside data, the residual is coloured by the users themselves.
    return (
        fit.noise_enhancement > CROWDED or lacks_directions(fit) or (fit.model.lone_block and coloured(fit))
    )


def lacks_directions(fit: JointFit) -> bool:
    """Say whether the residual holds more of some user's pilot than noise would."""
    starts, freedom = fit.pilots.record.starts, fit.known.freedom
    modes = starts[1:] - starts[:-1]
    spectra = np.add.reduceat(power(fft.fft(fit.signals.leftovers, norm="ortho")), starts[:-1]) / fit.noise
    taken = (freedom.sum() - freedom) / (fit.received.size - freedom)
    expected = (1 - taken) * (modes * spectra.shape[1] - freedom) + 1
    in_one_beam = special.gammaincc(modes, spectra.max(axis=1)) < _FALSE_BEAM / spectra.size
    in_all = spectra.sum(axis=1) > _KNOWN_TO * expected + _DEVIATIONS * np.sqrt(expected)
    return bool((in_one_beam | in_all).any())


def coloured(fit: JointFit) -> bool:
    """Say whether the residual has structure that noise would not have, whoever it belongs to."""
    size, antennas = fit.shape
    rows = fit.residual[:: -(-size // _TESTED_ROWS)]
    gram = rows @ rows.conj().T
    total = float(gram.trace().real)
    if total < 2 * NOISE_FLOOR * rows.size:
        return False
    # For white noise this is 1/rows + 1/M. Each signal in it adds the inverse of its rank.
    concentration, rise = float(np.vdot(gram, gram).real) / total**2, fit.noise_enhancement
    limits = (_COLOUR_BY_ANTENNAS, antennas), (_COLOUR_BY_ROWS, len(rows))
    return concentration > sum((1 + base + slope * rise) / count for (base, slope), count in limits)


def adapted(fit: JointFit, first_cfos: Real) -> tuple[JointFit, Interference | None]:
    """Return a better fit, and the signal that belongs to no user's pilots, if that can be told."""
    fit = _learned(fit)
    if not fit.model.lone_block or fit.noise_enhancement >= _SATURATED:
        return fit, None
    foreign = Interference.of(fit.residual)
    if foreign.over_noise <= 1 or fit.effort.spent:
        return fit, foreign
    # The fit has bent towards the interferer, which the first search nulled; so start again from its CFOs.
    cfos, worst = first_cfos, np.argsort(-fit.known.residual_rise)
    for _ in range(_WHITENINGS):
        found = _beside_pilots(fit, worst, cfos)
        fit = fit.through(replace(fit.aperture, whitener=found.weighting(0.5)))
        fit = replace(fit, known=fit.known._replace(cfos=cfos), nulled=len(found.levels)).refined()
        cfos = fit.cfos
        if fit.effort.spent:
            break
    return _learned(fit), foreign


def _learned(fit: JointFit) -> JointFit:
    calibrating = True
    for _ in range(_UPDATES):
        if fit.effort.spent:
            return fit
        before = fit
        if trimmed := with_trimmed_gains(fit):
            fit = trimmed.refined(_ROUNDS_BETWEEN)
            # While gains explain the misfit, rays added for it would only blur the priors.
            if fit.noise < _BY_GAINS * before.noise:
                continue
        fit, changed = relearned(fit)
        fit = fit.refined(_ROUNDS_BETWEEN)
        if calibrating and fit.noise_enhancement > _SPREAD_THIN:
            if fresh := recalibrated(fit):
                fit = fresh.refined(_ROUNDS_BETWEEN + 1)
                continue
            calibrating = False
        met = fit.noise * (1 + fit.noise_enhancement) / (before.noise * (1 + before.noise_enhancement))
        if abs(met - 1) < _STALLED or (not changed and fit.noise > _BY_PRIORS * before.noise):
            break
    return fit if fit.settled else fit.refined()


def _beside_pilots(fit: JointFit, indices: Integer, cfos: Real) -> Interference:
    """Find the interference in what is clear of some users' pilots.

    A user's fit absorbs part of any interferer near it, but only within its pilot's span. As many of
    `indices` are cleared, in order and at `cfos`, as leave half of the block and keep the projection small.
    """
    indices = indices[: max(1, min(fit.model.dimensions // 2, _MOST_CLEARED) // fit.pilots.used.shape[1])]
    residual = fit.aperture.plain(fit.residual)
    rest = residual + sum(fit.alone(index) - residual for index in indices)
    span = np.concatenate([fit.turned(index, cfos[index]) for index in indices]).T
    inverse, rank = linalg.pinvh(span.conj().T @ span, return_rank=True, check_finite=False)
    return Interference.of(rest - span @ (inverse @ (span.conj().T @ rest)), rank)
