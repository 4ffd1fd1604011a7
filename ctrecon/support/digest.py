"""Short names for stored pieces of work, from all that decides them."""

import hashlib


def digest(*parts: object) -> str:
    hashed = hashlib.sha256()
    for part in parts:
        hashed.update(part if isinstance(part, bytes | memoryview) else repr(part).encode())
    return hashed.hexdigest()[:24]
