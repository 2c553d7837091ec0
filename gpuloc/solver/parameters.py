"""The solver's constants, each with its reason. Angles are in radians."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Sweeps:
    """For the block Jacobi sweeps."""

    # Up to this many orbitals are one block, since splitting so few saves nothing.
    single_block: int = 32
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
    # Where gradients are expensive, each pass costs as much as a Newton step, so they end sooner.
    settled_if_expensive: float = 1e-2
    # Sweeps that haven't settled by now are creeping along a valley, which Newton steps cross.
    most_passes: int = 60


@dataclass(frozen=True)
class Newton:
    """For the trust-region Newton method. ρ is the actual increase over the predicted one."""

    # L has a period of π/2 in each angle, so a quadratic model holds for no more than this.
    first_radius: float = 0.3
    largest_radius: float = 0.5
    # The radius shrinks below the first ρ and grows above the second, by these factors.
    poor_ratio: float = 0.25
    good_ratio: float = 0.6
    shrink: float = 0.3
    grow: float = 2.5
    # After a good step a small radius recovers tenfold, up to this.
    recovered_radius: float = 0.01
    # A step that is longer than `long_step` and has a lower ρ than this has left a curved valley,
    # and gets a second-order correction.
    correction_ratio: float = 0.5
    long_step: float = 0.02
    # The conjugate gradients reduce the residual by a factor within these bounds, which tightens
    # with the gradient to give superlinear convergence.
    loosest_solve: float = 0.1
    tightest_solve: float = 1e-3
    # The near model itself is good to a few percent, so a tighter solve of it gains nothing.
    near_solve: float = 0.02
    # A GPU runs this many conjugate-gradient iterations between two looks at whether they have
    # ended: most of a solve where the products are cheap, and few where they are expensive.
    cheap_products: int = 12
    expensive_products: int = 3
    # A step that doesn't cut the gradient by this factor has stalled.
    stall: float = 0.5
    # The near model's steps cut the largest element of the gradient unevenly, so one has stalled
    # only if it didn't cut the predicted increase by this factor either.
    near_stall: float = 0.1
    # This many steps correct the near model, once they are so short that L is quadratic.
    secants: int = 3
    secant_angle: float = 0.05
    # The near model is left after this many stalled steps, or after one that is this short.
    most_stalls: int = 8
    short_step: float = 1e-3
    # A model is kept until the orbitals have turned by this much. The near model is approximate
    # anyway, and so is kept for longer.
    model_drift: float = 3e-3
    near_model_drift: float = 3e-2
    # A gradient is computed to this share of the last one's size, and at least this well.
    relative_error: float = 1e-3
    largest_error: float = 1e-3
    # A gradient that is good to this share of the tolerance can show convergence.
    final_error: float = 0.03
    # A screened gradient's true error can be this many times the error that was asked for.
    error_margin: float = 4.0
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
    # A screened product with the whole Hessian is good to this share, in the preconditioner's norm.
    product_error: float = 1e-2
    # Other orientations of d shells are tried once the gradient is below this. Earlier, the ligand
    # orbitals still move and the trials can't be ranked; later, exact gradients would be wasted.
    shell_gradient: float = 1e-2
    # An orbital that a step would turn by more than this gets a block solved outright, but only
    # this many times, after which plain steps guarantee the convergence.
    troubled_angle: float = 0.1
    most_block_solves: int = 6


SWEEPS, NEWTON = Sweeps(), Newton()
