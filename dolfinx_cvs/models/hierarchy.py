"""The same problem at several resolutions."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, overload

from dolfinx_cvs.inputs.arguments import shown
from dolfinx_cvs.inputs.fields import RandomField, same_fields_as
from dolfinx_cvs.models.model import Model, as_model


class Hierarchy(Sequence[Model]):
    """The models ``build(setting)``, from coarse to fine, each built when first needed.

    The meshes need not be nested. Equal random fields that ``build`` creates anew for each model
    are made the same field on all. Pass the hierarchy to :func:`multilevel`, or its last model and
    the others to :func:`estimate`.

    Args:
        build: Makes a model for a setting, such as a mesh size or a degree.
        settings: The settings, from coarse to fine.

    Examples:
        >>> def rectangles(count):  # the integral of a t**2 from 0 to 1
        ...     mean = np.mean(((np.arange(count) + 0.5) / count) ** 2)
        ...     return cvs.FunctionModel(lambda a: mean * a[:, 0], [stats.norm(3, 1)], cost=count)
        >>> levels = cvs.Hierarchy(rectangles, [1, 2, 4, 8, 16, 32])
        >>> len(levels), levels[2].cost == 4
        (6, True)
    """

    def __init__(self, build: Callable[[Any], Model], settings: Iterable[Any]) -> None:
        if not callable(build):
            raise TypeError(f"build must be a function that makes a model, not {shown(build)}")
        if not isinstance(settings, Iterable):
            raise TypeError(f"settings must be a list, one for each level, not {shown(settings)}")
        self._build = build
        self._settings = list(settings)
        self._models: dict[int, Model] = {}
        self._fields: list[RandomField] = []

    def __len__(self) -> int:
        return len(self._settings)

    def __iter__(self) -> Iterator[Model]:
        # A sequence's own iterator would take an IndexError of ``build`` for the end.
        return (self[level] for level in range(len(self)))

    def index(self, value: Any, *limits: Any) -> int:
        """Return the level of a model."""
        return list(self).index(value, *limits)

    @overload
    def __getitem__(self, level: int) -> Model: ...

    @overload
    def __getitem__(self, level: slice) -> list[Model]: ...

    def __getitem__(self, level: int | slice) -> Model | list[Model]:
        if isinstance(level, slice):
            return [self[i] for i in range(len(self))[level]]
        if not -len(self) <= level < len(self):
            raise IndexError(f"there is no level {level} among {len(self)}")
        level = range(len(self))[level]
        if level not in self._models:
            if level:
                self[0]  # the fields must not depend on the order in which levels are asked for
            with same_fields_as(self._fields) as made:
                model = as_model(self._build(self._settings[level]))
            self._fields = self._fields or made
            self._models[level] = model
        return self._models[level]

    def __call__(self, level: int) -> Model:
        """Return the model of a level."""
        return self[level]
