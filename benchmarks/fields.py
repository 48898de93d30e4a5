"""Hospital staffing, telecom and water, beside the method that an expert would write by hand."""

from __future__ import annotations

from .instances import fields
from .timing import beside_peers

CASES = {
    "nurses, 12 wards, 60 days": lambda seed: fields.nurses(12, 60, seed),
    "backbone, 24 nodes, 3 cuts": lambda seed: fields.backbone(24, 5, 3, seed),
    "irrigation, 40 farms": lambda seed: fields.irrigation(40, 4, seed),
}


def applications() -> None:
    beside_peers(CASES)


PARTS = [applications]
