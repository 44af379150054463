"""The exact engine. See docs/architecture.md for how its parts fit together.

Arrays here have rows first, if they have any, and lanes last. A lane is one of the paths, or blocks
of rows, that are worked on at once. A length of one on either axis means "the same for all".
"""
