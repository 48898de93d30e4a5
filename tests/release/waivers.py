"""The assertions in a release's programs that need not hold any more."""

import ast
from typing import NamedTuple


class Waiver(NamedTuple):
    #: The first seven digits of the release's commit.
    release: str
    #: A path in the release, such as "docs/tutorial.md" or "examples/tolls.py".
    program: str
    #: What follows `assert`, up to any message. It must occur once in the program.
    condition: str
    reason: str


#: An entry needs a deliberate change of the public interface, which CHANGELOG.md lists with its
#: upgrade step. Its reason names that change.
WAIVERS: tuple[Waiver, ...] = ()


def compiled(blocks, program, waivers):
    """The code of each block of a program. A waived condition is still evaluated, since many hold a
    solve that later lines need, but it may be false."""
    trees = [ast.parse(block, program) for block in blocks]
    assertions = [node for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Assert)]
    for waiver in waivers:
        condition = ast.dump(ast.parse(waiver.condition, mode="eval").body)
        found = [node for node in assertions if ast.dump(node.test) == condition]
        if len(found) != 1 or not waiver.reason:
            raise ValueError(f"{waiver} needs a reason and one assertion, and has {len(found)}.")
        found[0].test = ast.BoolOp(ast.Or(), [found[0].test, ast.Constant(True)])
    return [compile(ast.fix_missing_locations(tree), program, "exec") for tree in trees]
