"""Ranks, the work queue, signals, threads and progress: what a run needs of the machine."""
