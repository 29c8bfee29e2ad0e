"""Run tasks on threads, processes or Dask, and resume them after an interruption."""
