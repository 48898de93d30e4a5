"""Run benchmarks and print their tables: `python -m benchmarks [name ...]`."""

import importlib
import os
import sys

NAMES = (
    "overhead",
    "accelerated",
    "value_at_risk",
    "search",
    "again",
    "bilevel",
    "leaders",
    "risks",
    "integers",
    "stages",
    "levels",
    "fields",
    "ablation",
    "proofs",
    "nested",
    "scale",
    "subsolvers",
    "limits",
    "growth",
)


def main() -> None:
    os.environ.update(dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1"))
    for name in sys.argv[1:] or NAMES:
        module, _, part = name.partition(".")
        if module not in NAMES:
            sys.exit(f"There is no benchmark {module!r}. Give some of: {', '.join(NAMES)}.")
        parts = importlib.import_module(f"benchmarks.{module}").PARTS
        for function in parts:
            if part in ("", function.__name__):
                print(f"\n## {module}.{function.__name__}")
                function()


if __name__ == "__main__":
    main()
