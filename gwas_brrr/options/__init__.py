"""The options of each command, as checked and typed values. Fields are named after the flags."""
