"""Telling a store that fails for a while from a path or a file that is wrong.

A scheduler tries again after the first, which is status 1, and never after the second. Arrow,
deltalake and Spark report both as text, so the text is what tells them apart.
"""

import errno
import re
from collections.abc import Iterator
from contextlib import contextmanager

from persincent_spark.errors import InputError, OutageError

# A failing disk or network mount, or a machine that is short of something.
_PASSING_ERRNOS = frozenset(
    (
        errno.EIO,
        errno.ESTALE,
        errno.ETIMEDOUT,
        errno.ENOTCONN,
        errno.EAGAIN,
        errno.EBUSY,
        errno.ECONNABORTED,
        errno.ECONNREFUSED,
        errno.ECONNRESET,
        errno.EHOSTDOWN,
        errno.EHOSTUNREACH,
        errno.ENETDOWN,
        errno.ENETUNREACH,
        errno.EMFILE,
        errno.ENFILE,
        errno.ENOMEM,
    )
)
_FAILED_REQUEST = re.compile(
    r"AWS Error |google::cloud::Status\(|Azure Error: "  # Arrow
    r"|Error performing [A-Z]+ http|HTTP error: "  # deltalake
    r"|java\.net\.(Connect|NoRouteToHost|Socket|SocketTimeout)Exception"  # Hadoop
    r"|\.s3a\.AWS\w+Exception|GoogleJsonResponseException|AbfsRestOperationException"
    r"|\.(BlockMissing|ConnectTimeout|Retriable|SafeMode|Standby)Exception"
    r"|Exception: (Input/output error|Stale file handle)"
)
# Answers that will be the same next time. Of the statuses below 500, only 408 and 429 pass.
_FINAL_ANSWER = re.compile(
    r"AWS Error (ACCESS_DENIED|INVALID_|NO_SUCH_|RESOURCE_NOT_FOUND|SIGNATURE_DOES_NOT_MATCH)"
    r"|Status\((INVALID_ARGUMENT|NOT_FOUND|PERMISSION_DENIED|UNAUTHENTICATED):"
    r"|(HTTP status|[Ss]tatus [Cc]ode(:| ↳)|Azure Error: \[\w*\]|ResponseException:"
    r"|failed: \".*\",) (?!408|429)[34]\d\d\b"
    r"|\.(AccessControl|AccessDenied|Checksum|FileAlreadyExists|FileNotFound|NotInMountpoint"
    r"|ParentNotDirectory|UnknownStore)Exception"
)


def is_final(text: str) -> bool:
    """Whether a client's message says that a path is missing, or that access to it is denied."""
    return bool(_FINAL_ANSWER.search(text))


def tells_of_outage(text: str) -> bool:
    """Whether a client's message is of a request that failed, and may succeed later."""
    return bool(_FAILED_REQUEST.search(text)) and not is_final(text)


def is_outage(error: BaseException) -> bool:
    """Whether the store or the disk failed, so that the same call may succeed later."""
    if isinstance(error, OutageError) or getattr(error, "errno", None) in _PASSING_ERRNOS:
        return True
    return tells_of_outage(str(error))


def is_about_access(error: BaseException) -> bool:
    """Whether the bytes could not be had at all, as opposed to making no sense."""
    if isinstance(error, FileNotFoundError | PermissionError):
        return True
    return is_outage(error) or bool(_FAILED_REQUEST.search(str(error)))


def read_failure(what: str, error: BaseException) -> InputError | OutageError:
    """The error to raise for a failed read of `what`."""
    message = f"cannot read {what}: {getattr(error, 'strerror', None) or error}"
    return OutageError(message) if is_outage(error) else InputError(message)


@contextmanager
def read_errors(what: str) -> Iterator[None]:
    """Turn a failed read into an `InputError` or an `OutageError` that names `what`."""
    try:
        yield
    except Exception as error:
        # For some answers of GCS, such as 429, Arrow raises no OSError.
        if isinstance(error, OSError) or is_outage(error):
            raise read_failure(what, error) from None
        raise
