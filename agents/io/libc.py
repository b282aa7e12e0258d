"""The C library, for the system calls that Python 3.11 does not offer."""

import ctypes
import os

_PR_SET_NAME = 15

libc = ctypes.CDLL(None, use_errno=True)


def checked(result: int) -> int:
    if result < 0:
        code = ctypes.get_errno()
        raise OSError(code, os.strerror(code))
    return result


def name_process(name: str) -> None:
    """What ps and top show."""
    libc.prctl(_PR_SET_NAME, name.encode())
