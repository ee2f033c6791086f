"""Turning the values of a response that is a field into a ``Function``."""

from typing import Any

from dolfinx_cvs._typing import Array
from dolfinx_cvs.models.model import NodesByName


def as_function(nodes: NodesByName, values: Array, name: str, space: Any) -> Any:
    """Return the ``Function`` with these values. Collective on its mesh.

    Args:
        nodes: Those of the result's outputs that are fields.
        values: One for each value of the response.
        name: The function's.
        space: The space at whose nodes the field was reported, if the result has lost them.
    """
    if None not in nodes:
        if nodes:
            raise ValueError(f"choose the field first, as in result[{next(iter(nodes))!r}]")
        raise ValueError("the response is not a field: give the model output=u or a FieldValue")
    if space is None:
        return nodes[None].to_function(values, name)
    from dolfinx_cvs.fem.outputs.nodes import Nodes

    return Nodes(space).to_function(values, name)


def nodes_of_output(nodes: NodesByName, name: str) -> dict[str | None, Any]:
    """Return the nodes for the result of one named output."""
    return {None: nodes[name]} if name in nodes else {}
