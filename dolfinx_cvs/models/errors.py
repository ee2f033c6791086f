"""The ways in which a model can fail, or fail to offer something."""


class ShapeError(ValueError):
    """A model returned an array of the wrong shape: a bug, so never retried or skipped."""


class SolverError(RuntimeError):
    """A solve failed: the system is singular or not finite, or the solver did not converge.

    Examples:
        With the bar of :class:`~dolfinx_cvs.LinearModel`:

        >>> floating = cvs.LinearModel(a, L, output=uh, **given | {"bcs": []})
        >>> try:
        ...     floating.solve()
        ... except cvs.SolverError as error:
        ...     print("singular" in str(error))
        True
    """


class NotDifferentiableError(ValueError):
    """A model's response cannot be expanded about the nominal inputs."""


class NotReducibleError(ValueError):
    """A model cannot be projected on a small basis."""
