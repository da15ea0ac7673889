"""Stop, before anything is installed, on a Python for which the pins have no wheels."""

import platform
import sys
import sysconfig

# An old Python must be able to read this file, so it keeps to old syntax.
OLDEST = (3, 11)
NEWEST = (3, 14)  # cvxpy has no wheels for 3.15.
NEWEST_ON_INTEL_MAC = (3, 13)  # The last numba for these machines, 0.62, goes no further.


def objection(version: "tuple[int, int]", build: str, machine: str) -> str:
    """Return why this Python will not do, or "". `build` is as from `sysconfig.get_platform`."""
    if build in ("win32", "win-arm64"):
        return "The book's solvers have no wheels for this Python: install the x64 build of Python."
    intel_mac = build.startswith("macosx") and machine == "x86_64"
    newest = NEWEST_ON_INTEL_MAC if intel_mac else NEWEST
    if OLDEST <= version <= newest:
        return ""
    return (
        f"This is Python {version[0]}.{version[1]}, and on this machine the book needs "
        f"{OLDEST[0]}.{OLDEST[1]} to {newest[0]}.{newest[1]}. Install one of those and name it, "
        "as in `make PYTHON=python3.13`, or `py -3.13` on Windows."
    )


if __name__ == "__main__":
    sys.exit(objection(sys.version_info[:2], sysconfig.get_platform(), platform.machine()) or 0)
