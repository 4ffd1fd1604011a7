"""Short names for stored pieces of work, from all that decides them."""

import hashlib


def digest(*parts: object) -> str:
    data = (part if isinstance(part, bytes) else repr(part).encode() for part in parts)
    return hashlib.sha256(b"".join(data)).hexdigest()[:24]
