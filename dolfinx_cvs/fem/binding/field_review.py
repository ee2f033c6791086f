"""What a random field is like at the points where a model uses it."""

from mpi4py import MPI

import numpy as np

from dolfinx_cvs._typing import Array
from dolfinx_cvs.fem.binding.binding import Slot
from dolfinx_cvs.fem.meshes import corners, mesh_comm, volumes
from dolfinx_cvs.inputs.kernels import Kernel
from dolfinx_cvs.models.model import Review
from dolfinx_cvs.runtime.parallel import summed

# Points near a boundary hold a few percent less than the mean over the domain, which is promised.
VARIANCE_SHORTFALL = 0.04
# Values that are too far apart overstate the variance of a mean over many cells by this much. It
# is reported if that holds in so large a share of the volume.
OVERSTATED_VARIANCE, COARSE_SHARE = 0.1, 0.2


def review_field(slot: Slot, number: int, review: Review) -> None:
    """Add what was truncated, and any way in which the field is not as asked. Collective.

    Args:
        slot: The field, where a model uses it.
        number: The place of its coefficient among the parameters.
        review: Where to add it.
    """
    field, factors, space = slot.input.field, slot.input.factors, slot.coefficient.function_space
    assert field is not None
    comm, label = mesh_comm(space.mesh), slot.coefficient.name
    name = f"the field of parameter {number}" if label == "f" else f"the field {label!r}"
    variances = np.einsum("ij,ij->i", slot.modes, slot.modes)[slot.owned]
    total, count = summed(comm, [variances.sum(), len(variances)])
    if not count:
        return
    if slot.input.correlation_warning:
        review.warnings.append(f"{name} is not as asked: {slot.input.correlation_warning}")

    other_domain = "was expanded on a smaller domain: give it to the largest model first"
    if field.is_whole:
        bounds = np.max([slot.points, -slot.points], axis=1, initial=-np.inf)
        comm.Allreduce(MPI.IN_PLACE, bounds, MPI.MAX)
        if any(factor.field.remainder.repeats_within(bounds.sum(axis=0)) for factor in factors):
            review.warnings.append(f"{name} repeats itself, since it {other_domain}")
    else:
        reached = float(total / count)
        terms, promised = sum(factor.field.dimension for factor in factors), field.variance_fraction
        if field.terms:
            promised = sum(factor.weight**2 * factor.field.eigenvalues.sum() for factor in factors)
        review.truncation.append(
            {
                "parameter": number,
                "name": label,
                "terms": terms,
                "variance_fraction": reached,
                "by_default": field.truncated_by_default,
            }
        )
        review.notes.append(
            f"{name} is truncated to {terms} terms, which hold {reached:.1%} of its variance"
        )
        if reached < promised - VARIANCE_SHORTFALL:
            review.warnings.append(
                f"{name} has only {reached:.0%} of its variance where it is used, not "
                f"{promised:.0%}. It is too fine for its eigenproblem, so pass variance_fraction=1 "
                f"for the whole field; or it {other_domain}"
            )

    share, spacing = _coarse_cells(slot, count, field.kernel)
    if share > COARSE_SHARE:
        review.warnings.append(
            f"in {share:.0%} of its domain, {name} has values up to {spacing:.2g} correlation "
            "lengths apart. Each stands for a whole cell, which overstates the field's effect on "
            "the response; refine the mesh, or put the field on a quadrature_space of higher degree"
        )


def _coarse_cells(slot: Slot, values: float, kernel: Kernel) -> tuple[float, float]:
    """Return the share of the volume whose values are too far apart, and their largest spacing."""
    assert slot.region is not None
    mesh, dim, entities = slot.region.mesh, slot.region.dim, slot.region.owned
    comm, lengths = mesh_comm(mesh), kernel.lengths(mesh.geometry.dim)
    per_axis = max(values / comm.allreduce(len(entities)), 1.0) ** (1 / max(dim, 1))
    spacing = (np.ptp(corners(mesh, dim, entities), axis=1) / lengths).max(axis=1) / per_axis
    sizes = volumes(mesh, dim, entities)
    coarse, total = summed(comm, [sizes[spacing > _widest_spacing(kernel)].sum(), sizes.sum()])
    return float(coarse / total), float(comm.allreduce(spacing.max(initial=0.0), MPI.MAX))


def _widest_spacing(kernel: Kernel) -> float:
    """Return the spacing up to which a row of values has about the variance of the field's mean."""

    def integral(step: float) -> float:
        samples: Array = kernel.profile(np.arange(step, 30.0, step))
        return float(step * (1 + 2 * samples.sum()))

    exact, steps = integral(2e-3), np.geomspace(0.05, 4.0, 60).tolist()
    return next((s for s in steps if integral(s) > (1 + OVERSTATED_VARIANCE) * exact), steps[-1])
