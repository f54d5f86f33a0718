"""Part of every kernel: a thread that finds the GIL taken watches for it briefly before it sleeps.

Another thread's Python between two kernels lasts well under a millisecond, but a virtual machine can take longer
than that to wake a core, and then a second thread gains nothing. At most one thread watches at a time. The flags are
only hints: the GIL itself is taken as usual.
"""

import cython
from cython import int as i32
from cython.cimports.gil import use_flags


def share_turns(flags: i32[::1]) -> None:
    """Two integers that all kernels are given, and that must outlive them."""
    use_flags(cython.address(flags[0]))
