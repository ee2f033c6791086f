"""Trials on a real SLURM and on emulated nodes, all on one machine; docs/clusters.md has how."""
