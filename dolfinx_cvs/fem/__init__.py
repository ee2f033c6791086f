"""Models made of UFL forms and solved by PETSc. Only this package imports DOLFINx."""

try:
    from mpi4py import MPI  # noqa: F401  (it must be loaded before DOLFINx)

    import dolfinx.fem.petsc  # noqa: F401
except (ImportError, RuntimeError) as error:
    raise ImportError(
        "finite element models need DOLFINx 0.11 with PETSc: use conda, Spack or Docker, or "
        f"install this package with its extra 'binary' ({error})"
    ) from error
