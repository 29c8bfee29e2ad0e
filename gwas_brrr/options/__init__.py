"""What each command is asked to do, as checked and typed values."""
