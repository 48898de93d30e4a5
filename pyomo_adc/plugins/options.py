"""The solver's options: their names, defaults and checks."""

from __future__ import annotations

import ast
import difflib
import math
import os
import re
import shlex
from collections.abc import Callable, Mapping
from dataclasses import fields
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from pyomo_adc.algorithm.settings import PowerSchedule, Settings


class Option(NamedTuple):
    default: Any
    wanted: str
    accepts: Callable[[Any], bool]


def _positive(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and 0 < float(value) < math.inf


def _is_zero(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and value == 0


def _whole(least: int) -> tuple[str, Callable[[Any], bool]]:
    def accepts(value: Any) -> bool:
        whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
        return whole and not isinstance(value, bool) and value >= least

    return f"a whole number, at least {least}", accepts


POSITIVE = "a positive number", _positive
FLAG = "True or False", lambda value: isinstance(value, bool | np.bool_ | Integral)
OPTIONS = {
    "method": Option(
        "accelerated", "'accelerated' or 'plain'", lambda v: v in ("accelerated", "plain")
    ),
    "subsolver": Option(None, "a Pyomo solver or its name", lambda value: True),
    "subsolver_options": Option(None, "a dict", lambda value: isinstance(value, Mapping)),
    "tolerance": Option(None, *POSITIVE),
    "feasibility_tolerance": Option(1e-6, *POSITIVE),
    "min_outer_iterations": Option(0, *_whole(0)),
    "proximal_weight": Option(None, *POSITIVE),
    "schedule": Option(
        None, "an adc.PowerSchedule", lambda value: isinstance(value, PowerSchedule)
    ),
    "iteration_limit": Option(50_000, *_whole(0)),
    "time_limit": Option(
        None, "a number of seconds", lambda value: isinstance(value, Real) and float(value) >= 0
    ),
    "starts": Option(1, *_whole(1)),
    "effort": Option(
        1.0, "a number, at least 0", lambda value: _positive(value) or _is_zero(value)
    ),
    "gap": Option(None, "a number, at least 0", lambda value: _positive(value) or _is_zero(value)),
    "seed": Option(0, *_whole(0)),
    "workers": Option(1, *_whole(1)),
    "executor": Option(
        None, "a Dask client or an Executor", lambda value: hasattr(value, "submit")
    ),
    "callback": Option(None, "a function of one history row", callable),
    "tee": Option(False, *FLAG),
    "logfile": Option(None, "a path", lambda value: isinstance(value, str | os.PathLike)),
    "load_solutions": Option(True, *FLAG),
}
ALIASES = {"timelimit": "time_limit"}
#: Pyomo's scripts pass these to every solver. They concern files that this one never writes.
IGNORED = {
    "keepfiles",
    "symbolic_solver_labels",
    "file_determinism",
    "report_timing",
    "solver_io",
    "warmstart",
    "suffixes",
    "io_options",
    "skip_trivial_constraints",
    "output_fixed_variable_bounds",
    "timer",
    "tmpdir",
    "validate",
    "working_dir",
}
#: Keywords of other solvers. Each is accepted as None or False, and else answered with its hint.
HINTS = {
    "executable": "It runs within Python. For a subsolver's program, give "
    "subsolver=pyo.SolverFactory(name, executable=...).",
    "solnfile": "It writes no solution file. Call model.solutions.store_to(results), and then "
    "results.write(filename=...).",
    "warmstart_file": "It starts from the variables' values. Set those.",
    "threads": "For several processes, give `workers`.",
    "raise_exception_on_nonoptimal_result": "Call pyo.assert_optimal_termination(results).",
    **dict.fromkeys(("max_iter", "maxiter"), "Did you mean 'iteration_limit'?"),
    **dict.fromkeys(("rel_gap", "abs_gap", "mipgap"), "Did you mean 'gap'?"),
    "tol": "Did you mean 'tolerance'?",
}
TOLERANCES = {"accelerated": 1e-4, "plain": 1e-2}


def checked(given: Mapping[str, Any] | str) -> dict[str, Any]:
    """Options under their own names, without those that are None. Text is `name=value ...`."""
    if isinstance(given, str):
        given = dict(_pair(word) for word in _words(given))
    found = {}
    for name, value in given.items():
        name = ALIASES.get(name, name)
        if name not in OPTIONS:
            if name in IGNORED or (name in HINTS and (value is None or value is False)):
                continue
            raise ValueError(f"prox_adc has no option {name!r}. {_hint(name)}")
        if isinstance(value, str) and name not in ("method", "subsolver", "logfile"):
            value = _literal(value)
        if value is not None:
            if not OPTIONS[name].accepts(value):
                raise ValueError(f"The option {name} is {value!r}. Give {OPTIONS[name].wanted}.")
            found[name] = int(value) if type(OPTIONS[name].default) is int else value
    return found


def completed(given: Mapping[str, Any]) -> tuple[dict[str, Any], Settings]:
    options = {name: option.default for name, option in OPTIONS.items()} | dict(given)
    options["tolerance"] = options["tolerance"] or TOLERANCES[options["method"]]
    return options, Settings(**{field.name: options[field.name] for field in fields(Settings)})


def _hint(name: str) -> str:
    if name in HINTS:
        return HINTS[name]
    for nearest in difflib.get_close_matches(str(name), OPTIONS, 1):
        return f"Did you mean {nearest!r}?"
    return f"Give one of {', '.join(OPTIONS)}. A subsolver's options go in subsolver_options."


def _words(text: str) -> list[str]:
    """Split as a shell does, but keep the backslashes of a Windows path.

    One before a space or a quotation mark, outside quotation marks, still escapes it.
    """
    return shlex.split(re.sub(r"""'[^']*'|"[^"]*"|\\[ '"]?""", _kept_backslashes, text))


def _kept_backslashes(match: re.Match[str]) -> str:
    piece = match.group()
    return piece.replace("\\", "\\\\") if piece == "\\" or piece[0] == '"' else piece


def _pair(word: str) -> tuple[str, str]:
    name, equals, value = word.partition("=")
    if not equals:
        raise ValueError(f"The option {word!r} has no value. Write {word}=value.")
    return name, value


def _literal(text: str) -> Any:
    try:
        return ast.literal_eval(text.capitalize() if text.lower() in ("true", "false") else text)
    except (ValueError, SyntaxError):
        return text
