"""The statistical tests, as functions of arrays: no files, logging, threads or options."""
