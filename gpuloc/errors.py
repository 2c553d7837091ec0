"""One hierarchy for everything that gpuloc raises or warns about."""


class GpulocError(Exception):
    """Base of every error that gpuloc raises on purpose."""


class InputError(GpulocError, ValueError):
    """An argument or a file can't be used; the message names the cause."""


class DeviceError(GpulocError, RuntimeError):
    """The requested device is absent or broken."""


class MemoryLimitError(GpulocError, MemoryError):
    """The job doesn't fit the memory that it may use."""


class MissingExtraError(GpulocError, ImportError):
    """An optional dependency is needed and not installed."""


class GpulocWarning(UserWarning):
    """Base of every warning: a repair, a fallback or a doubtful result."""


class ConvergenceWarning(GpulocWarning):
    """A run stopped short of a verified maximum and returned its best."""
