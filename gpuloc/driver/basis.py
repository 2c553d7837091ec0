"""The orbitals that the operators are built over, and that the solver's rotations start from.

Screening pays only if those orbitals are local, and neighbours in space are adjacent. Results and
checkpoints hold rotations of the caller's orbitals, so they are converted here.
"""

from dataclasses import dataclass

from gpuloc.device import Array, namespace
from gpuloc.driver.ordering import populations
from gpuloc.functionals import Job

# An orbital lies on about 1 / Σ_A q_A² atoms. For localized ones the mean of that is below this.
_LOCAL = 4


def are_local(job: Job) -> bool:
    """Whether the job's orbitals lie on about as few atoms as localized ones do."""
    squares = (populations(job) ** 2).sum(0)
    return float((1 / (squares + 0.001)).sum()) < _LOCAL * job.n


@dataclass(frozen=True, eq=False)
class Basis:
    """The caller's own orbitals, which serve a small set."""

    job: Job

    def inward(self, rotation: Array, keep_order: bool = False) -> Array:
        """A rotation of the caller's orbitals, as one of this basis."""
        return rotation

    def outward(self, rotation: Array, keep_order: bool = False) -> Array:
        """The reverse of `inward`."""
        return rotation

    def compact(self, rotation: Array) -> Array:
        """A rotation of this basis, with its columns in the order that suits screening."""
        return rotation


@dataclass(frozen=True, eq=False)
class LocalBasis(Basis):
    """Local orbitals, sorted along the atoms.

    Attributes:
        rotation: (n, n) from the caller's orbitals to these.
        order: (n,) the column that each had before it was sorted.
    """

    rotation: Array
    order: Array

    @classmethod
    def of(cls, job: Job, rotation: Array | None) -> "LocalBasis":
        """From a rotation to local orbitals, or None if the job's own are local."""
        xp = job.device.xp
        local = job if rotation is None else job.rotated(rotation)
        if local is not job:
            job.orbitals.release()
        leading = (local.sorted_coeff * local.rough_s_coeff).argmax(0)
        order = xp.argsort(leading, kind="stable")
        rotation = xp.eye(job.n) if rotation is None else rotation
        return cls(local.reordered(order), rotation.take(order, axis=1), order)

    def inward(self, rotation: Array, keep_order: bool = False) -> Array:
        turned = self.rotation.T @ rotation
        return turned.take(self.order, axis=1) if keep_order else self.compact(turned)

    def outward(self, rotation: Array, keep_order: bool = False) -> Array:
        turned = self.rotation @ rotation
        return turned.take(namespace(turned).argsort(self.order), axis=1) if keep_order else turned

    def compact(self, rotation: Array) -> Array:
        leading = abs(rotation).argmax(0)
        return rotation.take(namespace(rotation).argsort(leading, kind="stable"), axis=1)
