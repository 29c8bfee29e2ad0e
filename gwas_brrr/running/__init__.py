"""Running tasks on threads or Dask, in shards, and going on after an interruption."""
