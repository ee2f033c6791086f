"""How the unknowns of one function space, or of several, are laid out in one vector."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from dolfinx import common, fem, la

from dolfinx_cvs._typing import Array
from dolfinx_cvs.fem.meshes import local_size, mesh_comm, owned_size


class Numbering:
    """The local unknowns: the owned ones of each space in turn, and then the ghosts of each.

    That is how DOLFINx stacks blocks. Creating it is collective if there are several spaces.

    Attributes:
        spaces: The function spaces.
        mesh: The first of their meshes that has the highest dimension.
        comm: Its ranks.
        index_map: Who owns which block of unknowns.
        bs: The size of those blocks.
        owned: How many unknowns this rank owns.
        local: How many it has, with the ghosts.
        size: How many there are on all ranks.
        places: For each space, where its local values stand in the vector.
    """

    def __init__(self, spaces: Sequence[fem.FunctionSpace]) -> None:
        self.spaces = list(spaces)
        self.mesh = max((space.mesh for space in spaces), key=lambda mesh: mesh.topology.dim)
        self.comm = mesh_comm(self.mesh)
        self.owned, self.local = sum(map(owned_size, spaces)), sum(map(local_size, spaces))
        if self.is_stacked:
            self.places = self._stacked_places()
            self.index_map, self.bs = self._stacked_index_map(), 1
        else:
            self.places = [np.arange(self.local)]
            self.index_map, self.bs = spaces[0].dofmap.index_map, spaces[0].dofmap.index_map_bs
        self.size: int = self.index_map.size_global * self.bs

    @property
    def is_stacked(self) -> bool:
        """Whether there are several spaces."""
        return len(self.spaces) > 1

    @property
    def is_mixed(self) -> bool:
        """Whether the unknowns are of several kinds, which may each have a unit of their own."""
        return self.is_stacked or self.spaces[0].ufl_element().is_mixed

    def kinds(self) -> list[Array]:
        """Return the local unknowns of each kind."""
        found = []
        for space, places in zip(self.spaces, self.places):
            if space.ufl_element().is_mixed:
                parts = (space.sub(i) for i in range(space.num_sub_spaces))
                found += [places[np.unique(part.dofmap.list)] for part in parts]
            else:
                found.append(places)
        return found

    def vector(self) -> la.Vector:
        """Return a vector with ghosts. Collective."""
        return la.vector(self.index_map, self.bs)

    def write(self, values: Array | float, functions: Sequence[fem.Function]) -> None:
        """Copy a local vector into one Function for each space."""
        for function, places in zip(functions, self.places):
            function.x.array[:] = values[places] if isinstance(values, np.ndarray) else values

    def _stacked_places(self) -> list[Array]:
        places, first, first_ghost = [], 0, self.owned
        for space in self.spaces:
            owned, ghosts = owned_size(space), local_size(space) - owned_size(space)
            places.append(np.append(first + np.arange(owned), first_ghost + np.arange(ghosts)))
            first, first_ghost = first + owned, first_ghost + ghosts
        return places

    def _stacked_index_map(self) -> Any:
        first, ghosts, owners = self.comm.scan(self.owned) - self.owned, [], []
        for space, places in zip(self.spaces, self.places):
            numbers = la.vector(space.dofmap.index_map, space.dofmap.index_map_bs, dtype=np.int64)
            numbers.array[:] = first + places
            numbers.scatter_forward()
            ghosts.append(numbers.array[owned_size(space) :].copy())
            owners.append(np.repeat(space.dofmap.index_map.owners, space.dofmap.index_map_bs))
        return common.IndexMap(
            self.comm, self.owned, np.concatenate(ghosts), np.concatenate(owners), tag=0
        )
