"""Inner problems that have no useful dual: those with integers, nonconvex ones, and nested ones.

Each is a `Level`. Its `Oracle` proves an answer at given inputs, and a `Game` is a problem that
uses the values of some levels. A level with levels of its own is a game too, so the two call each
other. A game's `Master` writes out the levels that push its way, and bounds the others by their
answers.
"""
