"""Name the stage that a run has reached. The command line shows it with the progress."""

import logging

log = logging.getLogger(__name__)


def begin_stage(name: str) -> None:
    """Log the start of a stage, such as "testing regions". Any later progress is of that stage."""
    log.debug("Stage: %s.", name, extra={"stage": name})
