"""Run atheris on one reader: python -m tests.fuzz.readers TARGET [libFuzzer's options]

Only Python guides it, since kernels report no coverage. NUMBA_BOUNDSCHECK=1 checks those.
"""

import sys
import warnings
from pathlib import Path

import atheris

import fyke
from tests.fuzz.targets import TARGETS, raise_on_failures

CORPORA = Path(__file__).parents[2] / ".cache" / "fuzz"
_GUIDING = (
    "fyke.language",
    "fyke.events",
    "fyke.store.snapshots",
    "fyke.expressions",
    "fyke_server",
)


def instrument():
    """After the kernels are loaded, since numba would try to compile the probes."""
    for name, module in list(sys.modules.items()):
        for value in list(vars(module).values()) if name.startswith(_GUIDING) else ():
            own = vars(value).values() if isinstance(value, type) else [value]
            for function in own:
                if type(function) is type(instrument) and function.__module__ == name:
                    atheris.instrument_func(function)


def main(name, *options):
    target, seeds = TARGETS[name]
    (corpus := CORPORA / name).mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", fyke.QueryWarning)
    fyke.warm_up()
    raise_on_failures()
    for number, seed in enumerate(seeds()):
        (corpus / f"seed-{number}").write_bytes(seed)
    instrument()
    fixed = [f"-artifact_prefix={CORPORA}/{name}-", "-timeout=20", "-print_final_stats=1"]
    atheris.Setup([sys.argv[0], str(corpus), *fixed, *options], target)
    atheris.Fuzz()


if __name__ == "__main__":
    main(*sys.argv[1:])
