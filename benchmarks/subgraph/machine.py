"""The hardware and the versions that the figures come from."""

import os
import platform
import re
from importlib.metadata import version
from pathlib import Path

import fyke


def describe() -> dict[str, str]:
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    packages = (f"{package} {version(package)}" for package in ("numba", "llvmlite", "numpy"))
    return {
        "Processor": f"{_processor()}, {os.cpu_count()} cores",
        "Memory": f"{memory / 2**30:.0f} GiB",
        "System": f"{platform.system()} on {platform.machine()}",
        "Versions": ", ".join(
            [f"fyke {fyke.__version__}", f"Python {platform.python_version()}", *packages]
        ),
    }


def _processor() -> str:
    listing = Path("/proc/cpuinfo")
    model = listing.exists() and re.search(r"model name\s*: (.*)", listing.read_text())
    return model[1] if model else platform.processor() or platform.machine()
