"""Run the examples, and redraw their pictures for docs/examples.md.

Without names it redraws them all. Prints each example's output, and the file that it wrote.

    python examples/redraw.py [example ...] [--into FOLDER]
"""

import argparse
from pathlib import Path

import gallery

IMAGES = Path(__file__).resolve().parents[1] / "docs" / "images"

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("names", nargs="*", metavar="example", help="such as tolls")
parser.add_argument("--into", type=Path, default=IMAGES, metavar="FOLDER", help="for docs/images")
arguments = parser.parse_args()
for name in arguments.names:
    if name not in gallery.FILES:
        parser.error(f"{name!r} has no picture. Choose from {', '.join(gallery.FILES)}.")

for name in arguments.names or gallery.FILES:
    path = arguments.into / gallery.FILES[name]
    gallery.redraw(name, path)
    print(f"Wrote {path}\n")
