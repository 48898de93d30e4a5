"""The solver's options: their names, defaults and checks."""

from __future__ import annotations

import ast
import difflib
import inspect
import math
import os
import re
import shlex
import textwrap
from collections.abc import Callable, Mapping
from dataclasses import fields
from numbers import Integral, Real
from typing import Any, NamedTuple, TypeVar

import numpy as np

from pyomo_adc.algorithm.settings import PowerSchedule, Settings


class Kind(NamedTuple):
    """A set of values, in the words of an error message and as a test."""

    wanted: str
    accepts: Callable[[object], bool]


class Option(NamedTuple):
    """One option. Its `description` is reStructuredText, and goes into the solvers' docstrings."""

    default: object
    kind: Kind
    description: str


def _is_nonnegative(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and 0 <= float(value) < math.inf


def _whole(least: int) -> Kind:
    """The whole numbers from `least` on. A float such as 1e3 counts, and a bool does not."""

    def accepts(value: object) -> bool:
        if isinstance(value, float):
            return value.is_integer() and value >= least
        return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= least

    return Kind(f"a whole number, at least {least}", accepts)


POSITIVE = Kind("a positive number", lambda value: _is_nonnegative(value) and value != 0)
NONNEGATIVE = Kind("a number, at least 0", _is_nonnegative)
FLAG = Kind("True or False", lambda value: isinstance(value, bool | np.bool_ | Integral))
OPTIONS = {
    "method": Option(
        "accelerated",
        Kind("'accelerated' or 'plain'", lambda value: value in ("accelerated", "plain")),
        "``'accelerated'`` adds trust-region steps, Newton steps and searches to the proximal "
        "method. ``'plain'`` is the paper's Algorithm 1, and is slower.",
    ),
    "subsolver": Option(
        None,
        Kind("a Pyomo solver or its name", lambda value: True),
        "A Pyomo solver or its name, such as ``'ipopt'``, or else ``'clarabel'``, to solve the "
        "convex subproblems. By default the embedded solvers do.",
    ),
    "subsolver_options": Option(
        None,
        Kind("a dict", lambda value: isinstance(value, Mapping)),
        "A dict of options for the ``subsolver``.",
    ),
    "tolerance": Option(
        None,
        POSITIVE,
        "The tolerance on stationarity, relative to how far each variable has moved; 1e-4 by "
        "default. For ``'plain'`` it limits the last steps' length, and is 1e-2 by default.",
    ),
    "feasibility_tolerance": Option(
        1e-6,
        POSITIVE,
        "How far a constraint may be violated, as a share of the change in its largest part.",
    ),
    "min_outer_iterations": Option(
        0,
        _whole(0),
        "How many times the approximations must be refined before the run may succeed.",
    ),
    "proximal_weight": Option(
        None,
        POSITIVE,
        "A larger weight gives shorter steps. For ``'plain'`` it weighs the proximal term, and is "
        "5 by default. The default method divides its first trust radii by it.",
    ),
    "schedule": Option(
        None,
        Kind("an adc.PowerSchedule", lambda value: isinstance(value, PowerSchedule)),
        "An ``adc.PowerSchedule``, which sets how fast the approximations are refined.",
    ),
    "iteration_limit": Option(
        50_000, _whole(0), "The largest number of subproblems, over all starts."
    ),
    "time_limit": Option(
        None,
        Kind("a number of seconds", lambda value: isinstance(value, Real) and float(value) >= 0),
        "The limit in wall seconds, reading the model included. ``timelimit`` is the same.",
    ),
    "starts": Option(
        1,
        _whole(1),
        "The number of starting points. The first is the variables' current values; the others "
        "are vertices, the middle of the bounds, and random points.",
    ),
    "effort": Option(
        1.0,
        NONNEGATIVE,
        "How much work goes into looking for a better point after the first stationary one. At 0 "
        "it only leaves saddles, and 10 gives ten times the descents. ``'plain'`` uses it only "
        "for integers.",
    ),
    "gap": Option(
        None,
        NONNEGATIVE,
        "Go on until the answer is proved globally optimal within this relative gap, such as "
        "1e-4. That can take very long, and a nonlinear model needs SCIP or BARON.",
    ),
    "seed": Option(0, _whole(0), "The seed of all random choices."),
    "workers": Option(
        1, _whole(1), "The number of local processes that share the inner problems or the starts."
    ),
    "executor": Option(
        None,
        Kind("a Dask client or an Executor", lambda value: hasattr(value, "submit")),
        "A Dask client or a ``concurrent.futures.Executor`` that does the work of ``workers``.",
    ),
    "callback": Option(
        None,
        Kind("a function that takes one entry of the history", callable),
        "A function that is called with each new dict of ``results.adc.history``. If it returns "
        "``True``, the run stops.",
    ),
    "tee": Option(False, FLAG, "Whether to print the log."),
    "logfile": Option(
        None,
        Kind("a path", lambda value: isinstance(value, str | os.PathLike)),
        "The path of a file to write the log to.",
    ),
    "load_solutions": Option(
        True, FLAG, "Whether to load the solution into the model's variables and Suffixes."
    ),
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
#: The default `tolerance` of each method.
TOLERANCES = {"accelerated": 1e-4, "plain": 1e-2}
HELP_WIDTH = 88  # columns; `help` indents a method's docstring by 8 more

Method = TypeVar("Method", bound=Callable[..., object])


def lists_options(method: Method) -> Method:
    """Put the options, as entries of a `Keyword Args` section, at `{options}` in the docstring."""
    entries = []
    for name, option in OPTIONS.items():
        default = "" if option.default is None else f" The default is ``{option.default!r}``."
        entry = f"{name}: {option.description}{default}"
        entries += textwrap.wrap(entry, HELP_WIDTH, subsequent_indent="    ")
    if method.__doc__ is not None:  # `python -OO` drops docstrings
        text = inspect.cleandoc(method.__doc__)
        method.__doc__ = text.replace("{options}", "\n    ".join(entries))
    return method


def checked(given: Mapping[str, Any] | str) -> dict[str, Any]:
    """Return the options under their own names, without those that are None or ignored.

    Text is read as `name=value ...`. An unknown name or a value that is not allowed is a
    `ValueError`.
    """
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
            kind = OPTIONS[name].kind
            if not kind.accepts(value):
                raise ValueError(f"The option {name} is {value!r}. Give {kind.wanted}.")
            found[name] = int(value) if type(OPTIONS[name].default) is int else value
    return found


def completed(given: Mapping[str, object]) -> tuple[dict[str, Any], Settings]:
    """Fill in the defaults. Return all the options, and those of them that the method reads."""
    options: dict[str, Any] = {name: option.default for name, option in OPTIONS.items()}
    options.update(given)
    options["tolerance"] = options["tolerance"] or TOLERANCES[options["method"]]
    return options, Settings(**{field.name: options[field.name] for field in fields(Settings)})


def _hint(name: str) -> str:
    """Suggest what to give in place of an unknown option."""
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
    """Double the backslashes that `shlex` would otherwise take for escapes."""
    piece = match.group()
    return piece.replace("\\", "\\\\") if piece == "\\" or piece[0] == '"' else piece


def _pair(word: str) -> tuple[str, str]:
    """Split `name=value`."""
    name, equals, value = word.partition("=")
    if not equals:
        raise ValueError(f"The option {word!r} has no value. Write {word}=value.")
    return name, value


def _literal(text: str) -> object:
    """Read text as a Python literal, with `true` and `false` in any case. Other text stays as it
    is."""
    try:
        return ast.literal_eval(text.capitalize() if text.lower() in ("true", "false") else text)
    except (ValueError, SyntaxError):
        return text
