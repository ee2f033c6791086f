"""Reading tables of samples from the files that other solvers and people write."""
