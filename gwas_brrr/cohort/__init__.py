"""From matched samples to arrays that are ready for a model."""
