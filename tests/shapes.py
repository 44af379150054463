"""Check jaxtyping's shapes at run time. Every other annotation is left to pyright.

Public functions must get their bad arguments, since the tests look at the errors that they raise.
"""

import types
import typing

import beartype
import jaxtyping


def is_shape(annotation):
    """Whether an annotation is made of jaxtyping's arrays, perhaps with None or in a tuple."""
    if typing.get_origin(annotation) in (typing.Union, types.UnionType, tuple):
        parts = [part for part in typing.get_args(annotation) if part not in (type(None), ...)]
        return all(map(is_shape, parts))
    return isinstance(annotation, type) and issubclass(annotation, jaxtyping.AbstractArray)


def check(function):
    shapes = {name: hint for name, hint in function.__annotations__.items() if is_shape(hint)}
    if not shapes:
        return function
    function.__annotations__ = shapes
    return beartype.beartype(function)
