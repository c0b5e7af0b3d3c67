"""The errors that callers are expected to handle."""


class InputError(ValueError):
    """The input cannot be segmented. The message names the cause and the remedy."""


class BackendError(RuntimeError):
    """A back end cannot run, or stopped running."""


class DeviceMemoryError(BackendError):
    """The job does not fit in the device's memory."""
