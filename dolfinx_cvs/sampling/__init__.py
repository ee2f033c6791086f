"""Models, and their evaluation under MPI: scheduling, failures, the store and progress."""
