"""The one exception that means the fault is in what the user gave."""


class InputError(ValueError):
    """Bad input or usage. The message is one paragraph naming the file, the cause and the cure."""
