"""The exceptions that pass between the parts of the package."""


class ModelError(ValueError):
    """The model cannot be solved as written. The message names the component and the fix."""


class NotConvex(ModelError):
    """An inner problem is not proved convex. It may still be solved globally."""


class SolverFailure(RuntimeError):
    """A convex solver or a worker failed past recovery."""


class TimeLimit(Exception):
    """The run's wall time is spent."""
