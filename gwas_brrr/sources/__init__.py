"""Sources of evidence. Each turns a region into the statistics that the tests take."""
