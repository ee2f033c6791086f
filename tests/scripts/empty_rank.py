"""A mesh of two cells on three ranks: print its means, and those of the serial mesh."""

from mpi4py import MPI

from small_models import diffusion, model_of

import dolfinx_cvs as cvs

means = []
for comm in (MPI.COMM_SELF, MPI.COMM_WORLD):
    pieces = diffusion(comm, cells=1)
    model = model_of(pieces, output=[pieces.output, cvs.PointValue(pieces.u, (0.7, 0.2))])
    means.append(cvs.estimate(model, n=60, seed=1).mean.value.tolist())
if MPI.COMM_WORLD.rank == 0:
    print(means)
