"""Use a fitted model: predict with it, evaluate it in other samples, and export it."""
