"""The labels along an axis of users' data, and how two axes are matched by them."""

from __future__ import annotations

import datetime
from collections import Counter
from collections.abc import Hashable, Sequence

import numpy as np

from pyomo_adc.errors import ModelError
from pyomo_adc.modeling.hints import Axis

#: A `range` stands for pandas' default 0, 1, 2, ..., which may be labels or mere positions.
Labels = Sequence[Hashable] | None


def is_labelled(labels: Labels) -> bool:
    """Whether these are labels that the user chose."""
    return labels is not None and not isinstance(labels, range)


def by_label(labels: Labels, keys: Labels) -> bool:
    """Whether two axes are matched by label. Default labels count only beside the same integers."""
    if labels is None or keys is None:
        return False
    if is_labelled(labels) and is_labelled(keys):
        return True
    return len(labels) == len(keys) and set(labels) == set(keys)


def leading(*axes: Labels) -> Labels:
    """The labels into whose order several axes are put. They are the first that the user chose, or
    default labels that come earlier and hold the same integers."""
    present = [labels for labels in axes if labels is not None]
    chosen = next(filter(is_labelled, present), None)
    return next((labels for labels in present if chosen is None or by_label(labels, chosen)), None)


def match(labels: Sequence[Hashable], keys: Sequence[Hashable], name: str, what: str) -> np.ndarray:
    """The position among `labels` of each of `keys`. The two must hold the same things."""
    if list(labels) == list(keys):
        return np.arange(len(keys))
    for held, owner in ((labels, name), (keys, f"the {what} labels beside {name}")):
        if len(set(held)) < len(held):
            twice = Counter(held).most_common(1)[0][0]
            raise ModelError(
                f"The label {shown(twice)} appears more than once in {owner}. "
                "Drop or rename the duplicates."
            )
    position = {label: at for at, label in enumerate(labels)}
    wanted = set(keys)
    missing = [key for key in keys if key not in position]
    extra = [label for label in labels if label not in wanted]
    if missing:
        instead = f" It has {shown(extra[0])}, which is no {what}." if extra else ""
        raise ModelError(
            f"{name} has no entry for the {what} {shown(missing[0])}.{instead} "
            f"Give one entry for each {what}, under the same label."
        )
    if extra:
        raise ModelError(f"{name} has the label {shown(extra[0])}, which is no {what}. Drop it.")
    return np.array([position[key] for key in keys], dtype=int)


def axis_labels(axis: Axis) -> Labels:
    """The labels of a pandas axis. Its default, 0, 1, 2, ..., becomes a `range`."""
    start_and_step = getattr(axis, "start", None), getattr(axis, "step", None)
    is_default = type(axis).__name__ == "RangeIndex" and start_and_step == (0, 1)
    return range(len(axis)) if is_default else axis.tolist()


def shown(label: Hashable) -> str:
    """A label as the user would write it."""
    if isinstance(label, np.generic):
        label = label.item()
    return str(label) if isinstance(label, datetime.date) else repr(label)
