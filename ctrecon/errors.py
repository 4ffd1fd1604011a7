"""The one error that a user can cure."""


class InputError(ValueError):
    """A file or an option is wrong. The message names the cause and the cure in one line."""
