"""What the joint fit's kernels take and fill.

User k's coefficients in its pilot basis are Hₖ = Xₖ Uₖ, where the rows of Uₖ are its prior's directions and
the entries of Xₖ are independent. The users' delay modes are stacked, J in all, with no padding.
"""

from typing import NamedTuple

from adaf.phy.numerics.arrays import Complex, Integer, Real


class Pilots(NamedTuple):
    """Orthonormal `bases` [K, L, S], which a CFO turns by itself times `times` [K, S].

    User k's modes are rows starts[k] to starts[k + 1] of the stack, and hold the descending shares `powers`
    [J] of its energy. Users can fill so many `dimensions` of the S, and are `crowded` if they nearly do.
    """

    bases: Complex
    times: Real
    starts: Integer
    powers: Real
    dimensions: int
    crowded: bool


class Spatial(NamedTuple):
    """The users' `directions` [K, R, M], their descending `powers` [K, R], and `PriorSet.beam_shares`.

    `overlaps` [K, R, W] holds each Uₖ Uₗᴴ, with user l's from columns[l] on. Where that would cost more than
    going through the antennas, `columns` is empty and `overlaps` is the `directions`.
    """

    directions: Complex
    powers: Real
    beam_shares: Real
    overlaps: Complex
    columns: Integer


class Estimates(NamedTuple):
    """What is known of each user, [K].

    Attributes:
        cfos: In subcarrier spacings; inside the kernels, in the inverse of the pilots' `times`.
        energies: Those of the users' pilots at all antennas, which scale the priors.
        information: The inverse of the CFO's variance.
        freedom: The number of unknowns in effect.
        significance: The evidence that the user is there, in standard deviations.
        noise_rise: The noise that it should meet, the others' channel errors included, over the true noise.
        residual_rise: The residual along its channel, over what noise would leave there.
        errors: [K, R]. The noise that its uncertain channel adds for the others, by direction.
    """

    cfos: Real
    energies: Real
    information: Real
    freedom: Real
    significance: Real
    noise_rise: Real
    residual_rise: Real
    errors: Real


class Signals(NamedTuple):
    """The `channels` H [J, M], the `residual` [S, M], and its `leftovers` [J, M] in the pilot bases.

    `sample_energies` [K, S] are those of each user's fitted signal, and `phase_errors` [K, S] its errors of
    phase times those energies.
    """

    channels: Complex
    residual: Complex
    leftovers: Complex
    sample_energies: Real
    phase_errors: Real


class Linearised(NamedTuple):
    """The normal equations about the present fit.

    They are the `gram` [J, J] of the turned pilots, what each CFO does to the gradient in X, `tangents`
    [K, J, R], and the CFOs' own `curvatures` [K, K].
    """

    gram: Complex
    tangents: Complex
    curvatures: Real


class Unknowns(NamedTuple):
    """A value for each entry of X [J, R], and for each of the `cfos` [K]."""

    x: Complex
    cfos: Real


class Basis(NamedTuple):
    """Maps X to H: user k has rows starts[k] to starts[k + 1], and the first ranks[k] of its directions."""

    spatial: Spatial
    starts: Integer
    ranks: Integer
