# From the repository's root:  docker build -f docker/Dockerfile -t dolfinx-cvs .
FROM dolfinx/dolfinx:v0.11.0

COPY pyproject.toml README.md LICENSE /opt/dolfinx_cvs/
COPY dolfinx_cvs /opt/dolfinx_cvs/dolfinx_cvs
COPY demos /opt/dolfinx_cvs/demos
# Without the extra `binary`: the image has its own DOLFINx, PETSc and MPI.
RUN python3 -m pip install --no-cache-dir "/opt/dolfinx_cvs[plot]"

WORKDIR /data
CMD ["dolfinx-cvs", "doctor"]
