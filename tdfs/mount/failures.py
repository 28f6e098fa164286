"""How a failed call becomes an errno."""

import errno

from tdfs import errors


class Failure(Exception):
    """Ends a call with an errno. A `reason` goes to the mount's log, for the cases that the number does not explain."""

    def __init__(self, code: int, reason: str = "") -> None:
        super().__init__(reason)
        self.code = code
        self.reason = reason


_ORDINARY = ((errors.NotFound, errno.ENOENT), (errors.Exists, errno.EEXIST), (errors.NotEmpty, errno.ENOTEMPTY))
_EXPLAINED = (
    (errors.NoSpace, errno.ENOSPC),
    (errors.Forbidden, errno.EACCES),
    (errors.Compacted, errno.ESTALE),
    (errors.TooLarge, errno.EFBIG),
    (errors.InvalidName, errno.ENAMETOOLONG),  # The mount has checked all else about a name.
)


def failure_of(error: errors.Error) -> Failure:
    for kind, code in _ORDINARY:
        if isinstance(error, kind):
            return Failure(code)
    return Failure(next((code for kind, code in _EXPLAINED if isinstance(error, kind)), errno.EIO), str(error))
