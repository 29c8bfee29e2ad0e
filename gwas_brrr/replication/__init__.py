"""Test the signals of another scan in this cohort."""
