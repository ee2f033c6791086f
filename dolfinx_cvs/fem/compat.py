"""All that depends on private members of DOLFINx and UFL, and so may break with their releases."""

from typing import Any

from dolfinx import fem


def cpp_object(wrapper: Any) -> Any:
    """Return the C++ object under one of DOLFINx's Python classes, or anything else as it is.

    DOLFINx hands out such objects in places, as the value of a Dirichlet condition, and makes new
    wrappers for one topology. Only the C++ objects can then be compared.
    """
    return getattr(wrapper, "_cpp_object", wrapper)


def is_same(a: Any, b: Any) -> bool:
    """Tell whether two objects of DOLFINx are one, whether they are wrapped or not."""
    return cpp_object(a) is cpp_object(b)


def is_part_of(candidate: Any, u: Any) -> bool:
    """Tell whether two Functions share their values, as ``u.sub(0)`` and ``u`` do."""
    are_functions = isinstance(candidate, fem.Function) and isinstance(u, fem.Function)
    return are_functions and candidate._cpp_object.x is u._cpp_object.x


def with_operands(node: Any, *operands: Any) -> Any:
    """Return a UFL operator applied to other operands."""
    return node._ufl_expr_reconstruct_(*operands)
