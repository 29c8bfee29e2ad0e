"""From significant regions to independent signals."""
