"""Print by how many megabytes memory grows over 3,000 samples of a distributed model."""

import resource

from mpi4py import MPI

from small_models import diffusion, model_of

import dolfinx_cvs as cvs

model = model_of(diffusion(MPI.COMM_WORLD))
peaks = []
for n in (300, 3000):
    assert cvs.estimate(model, [], n=n, seed=1).n == n
    peaks.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
growth = MPI.COMM_WORLD.reduce(peaks[1] - peaks[0], MPI.MAX)
if MPI.COMM_WORLD.rank == 0:
    print(growth)
