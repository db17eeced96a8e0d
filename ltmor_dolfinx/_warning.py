"""The warning of every layer."""


class AccuracyWarning(UserWarning):
    """A bound is above its tolerance, or the answer may be wrong in a way that no bound covers."""
