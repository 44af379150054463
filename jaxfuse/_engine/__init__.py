"""The two engines, which take the same `Problem` and give the same `Result`.

`choice.solve` picks one: the kernel in `native/`, or the plain JAX of `scan/`. `rows/` has what
lies outside both. See docs/architecture.md for how the parts fit together.
"""
