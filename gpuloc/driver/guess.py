"""The default start: local orbitals that are built without iteration."""

from gpuloc.device import Array
from gpuloc.driver import scdm, virtuals
from gpuloc.functionals import Job


def default_start(job: Job) -> Array:
    """The (n, n) rotation to the start."""
    if _may_be_virtual(job) and (rotation := virtuals.atom_centred(job)) is not None:
        return rotation
    return scdm.scdm_guess(job)


def bytes_needed(job: Job) -> int:
    return max(scdm.bytes_needed(job), virtuals.bytes_needed(job) * _may_be_virtual(job))


def _may_be_virtual(job: Job) -> bool:
    """Whether there are more orbitals than one spin has electrons."""
    return bool(job.n > max(job.mol.nelec))
