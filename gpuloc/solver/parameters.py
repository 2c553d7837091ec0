"""The solver's constants, each with its reason. Angles are in radians."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Sweeps:
    """For the block Jacobi sweeps."""

    # A block of this size holds an orbital's strongly coupled partners, and still fits in cache.
    block_size: int = 20
    # A second sweep uses a block that is already gathered. A third gains less than new blocks do.
    sweeps_a_pass: int = 2
    # The gradient only chooses the blocks, so this error is harmless.
    gradient_error: float = 3e-2
    # The angles are revised by later passes, so the operators need give only this accuracy.
    angle_accuracy: float = 1e-2
    # Once a pass replaces less than this share of the mean orbital, Newton steps gain faster.
    settled: float = 2e-3
    # Sweeps that haven't settled by now are creeping along a valley, which Newton steps cross.
    most_passes: int = 60


@dataclass(frozen=True)
class Newton:
    """For the trust-region Newton method. ρ is the actual increase over the predicted one."""

    # L has a period of π/2 in each angle, so a quadratic model holds for no more than this.
    first_radius: float = 0.3
    largest_radius: float = 0.5
    # The conjugate gradients stop once some angle is this many times the radius.
    overshoot: float = 1.5
    # A step that stopped there is solved again with a shift, and that one is taken if it predicts
    # this many times the increase. Without it, a ferrocene never converges.
    shift_gain: float = 1.5
    # The radius shrinks below the first ρ and grows above the second, by these factors.
    poor_ratio: float = 0.25
    good_ratio: float = 0.6
    shrink: float = 0.3
    grow: float = 2.5
    # A poor step that is longer than this has left a curved valley, and gets a correction.
    long_step: float = 0.02
    # The conjugate gradients reduce the residual by this factor at least.
    loosest_solve: float = 0.1
    # The near model itself is good to a few percent, so a tighter solve of it gains nothing.
    near_solve: float = 0.02
    # A GPU runs this many conjugate-gradient iterations between two looks at whether they have
    # ended: most of a solve where the products are cheap, and few where they are expensive.
    cheap_products: int = 12
    expensive_products: int = 3
    # A step that doesn't cut the gradient by this factor has stalled.
    stall: float = 0.5
    # The near model can't resolve a slope that is below this many times the tolerance.
    flat_slope: float = 30.0
    # The near model is approximate anyway, and so is kept until the orbitals have turned this far.
    near_model_drift: float = 3e-2
    # A gradient is computed to this share of the last one's size, and at least this well.
    relative_error: float = 3e-3
    largest_error: float = 1e-3
    # A gradient that is good to this share of the tolerance can show convergence.
    final_error: float = 0.03
    # A screened gradient's true error can be this many times the error that was asked for.
    error_margin: float = 4.0
    # Expensive gradients get that error when they are still this many times larger than others,
    # since the next ones can then be made from small increments. That saves a third in def2-SVP.
    early_final_error: float = 100.0
    # However loose the tolerance, the stability test needs a gradient that is this good.
    largest_final_error: float = 1e-6
    # A gradient within the tolerance still leaves a soft mode far from its best angle, by an amount
    # that depends on rounding. A small set takes up to this many more steps, while some mode is
    # further from it than this many times the tolerance.
    most_settling_steps: int = 3
    settled_angle: float = 30.0
    # A curvature below this can't be told from none. A model in float32 has the second.
    zero_curvature: float = 1e-6
    zero_curvature_single: float = 1e-5
    # Along a direction of positive curvature, these angles are tried in turn.
    escape_angles: tuple[float, ...] = (0.4, 0.1, 0.025, 0.005)
    # The chance that the stability test passes a saddle whose curvature is above the threshold.
    miss: float = 1e-3
    # Screened products with the whole Hessian are preconditioned by this odd number of steps of
    # Chebyshev's iteration on the near model. Without them, twice as many are needed, or far more.
    near_degree: int = 9
    # A screened product with the whole Hessian is good to this share, in the preconditioner's norm.
    product_error: float = 1e-2
    # An orbital that a step would turn by more than this gets a block solved outright.
    troubled_angle: float = 0.1


@dataclass(frozen=True)
class Search:
    """For the search for higher maxima within small sets of orbitals."""

    # A round is made once the gradient is below this. Earlier, the surroundings still move and the
    # maxima can't be ranked; later, the steps to the last digits would be wasted.
    gradient: float = 1e-2
    # A large job, whose gradient may be in vast units, also makes it once a step is this short.
    angle: float = 3e-3
    # Each round takes only the blocks that share no orbital, so a few may be needed.
    most_rounds: int = 5
    # Pairs softer than these link an atom's hybrids, then a d shell or a ring's π bonds, and then
    # those with their neighbours. Two plain σ bonds of one atom lie near or below the last.
    levels: tuple[float, ...] = (0.3, 0.14, 0.065)
    # A pair alone has one maximum. In a larger set than this, random starts rarely find the best.
    smallest_set: int = 3
    largest_set: int = 18
    # With no more operators than this, as for Boys and NDL, large blocks are cheap. Those methods
    # bend double bonds, which this level links around a ring, in sets of up to this size.
    few_operators: int = 5
    conjugated_level: float = 0.045
    largest_conjugated: int = 48
    # A pair whose D is below this many times the resolution of L counts as not determined by L.
    flat_pair: float = 10.0
    # The narrow and the wide block hold up to this many orbitals beside the set. A conjugated set
    # has a single block, and so has a set in a large job, which pays for each pair's elements.
    surroundings: tuple[int, int] = (8, 18)
    surroundings_if_conjugated: int = 30
    # This many of the narrow block's best ends are among the starts of the wide one.
    carried: int = 8
    # In a large job, a set is searched if each of its orbitals has another within one of these
    # shares of the typical D: the first for a shell, and the second for a ring. There is room for
    # this many such sets, and one more for every so many orbitals.
    tight: tuple[float, float] = (0.1, 0.6)
    most_sets: int = 4
    orbitals_a_set: int = 50
    # Maxima of a d shell differ by 1e-4 in L, so the blocks' elements must be this good.
    accuracy: float = 1e-5
    # The sweeps' time grows with the operators, so no more than this many steer them. These are
    # the strongest, or for x² the principal components.
    operators: int = 96
    # Each factor of over-relaxation, and its sweeps. Plain sweeps make the large rotations first,
    # and settle the stiff modes last.
    relaxations: tuple[tuple[float, int], ...] = ((1.0, 4), (1.5, 8), (1.85, 50), (1.0, 4))
    # A wide block's best starts are near their ends, and a conjugated set has no flat valley.
    wide_relaxations: tuple[tuple[float, int], ...] = ((1.0, 3), (1.5, 5), (1.8, 14), (1.0, 3))
    # A pair isn't turned if L varies by less than this share of the largest term, which is
    # float32's rounding: for x², whose operators are centred, and for any other h.
    flat: tuple[float, float] = (1e-14, 1e-6)
    # The sweeps end once no angle is above the first. An end counts as a maximum below the second.
    still: float = 1e-4
    at_rest: float = 3e-4
    # Orbitals of two ends that overlap by more than this are the same orbital.
    same_orbital: float = 0.98
    # A rival is reported if it is lower by less than this share of the typical D.
    close: float = 0.02
    # The held orbitals can hide a gain of this share. In a small job, up to this many of a block's
    # ends that are so close are followed with all orbitals free, by up to this many Newton steps.
    doubtful: float = 1e-3
    most_doubts: int = 4
    deciding_steps: int = 4


SWEEPS, NEWTON, SEARCH = Sweeps(), Newton(), Search()
