"""The paper's permutation experiment, behind the ``power`` command."""
