"""The errors that a user can cure."""

import errno
import re

# torch and NumPy have no one type for it, and a loader's worker passes on only the text.
OUT_OF_MEMORY = re.compile(
    "out of memory|not enough memory|can't allocate memory|Unable to allocate|MemoryError"
    "|bad_alloc|_ALLOC_FAILED|Invalid buffer size"
    "|size calculation overflowed|array is too big|Maximum allowed (size|dimension) exceeded"
)


class InputError(ValueError):
    """A file or an option is wrong. The message names the cause and the cure in one line."""


def is_out_of_memory(error: BaseException | None) -> bool:
    """Whether an allocation failed, on the CPU or on a GPU."""
    if isinstance(error, OSError):
        return error.errno == errno.ENOMEM
    if isinstance(error, RuntimeError | ValueError) and not isinstance(error, InputError):
        return bool(OUT_OF_MEMORY.search(str(error)))
    return isinstance(error, MemoryError)
