"""The estimator on samples that exist already."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dolfinx_cvs._typing import Array, Comm, Group
from dolfinx_cvs.drivers.method import Method
from dolfinx_cvs.drivers.report import best_estimate, summarise
from dolfinx_cvs.drivers.result import Result
from dolfinx_cvs.sampling.failures import Batch
from dolfinx_cvs.sampling.model import checked_moments
from dolfinx_cvs.sampling.parallel import SerialComm, check_same, collectively, lasting, on_root
from dolfinx_cvs.sampling.tally import Tally


def aggregate(
    high: Any,
    low: Sequence[Any] = (),
    *,
    extra: Sequence[Any] | None = None,
    known: Sequence[Any] | None = None,
    moments: int = 2,
    comm: Comm | None = None,
    folds: int = 3,
    weights: Any = "regularised",
    error_bars: str = "calibrated",
    raw_moments: bool = False,
    names: Sequence[str] | None = None,
) -> Result:
    """Estimate moments from existing samples by control variates with splitting.

    Args:
        high: Independent high-fidelity responses, shape ``(n,)`` or ``(n, outputs)``.
        low: For each control, its responses to the same inputs. Empty for plain Monte Carlo.
        extra: For each control, its responses to further, independent inputs, or ``None``.
        known: For each control, its exact ``(mean, variance, third, ...)``, or ``None``.
        moments: The highest moment, from 1 to 4.
        comm: If given, each of its ranks passes its own share of the samples.
        folds: As in :func:`estimate`. Sample ``i`` belongs to fold ``i % folds``.
        weights: As in :func:`estimate`.
        error_bars: As in :func:`estimate`.
        raw_moments: As in :func:`estimate`.
        names: What to call the high-fidelity model and each control.

    Examples:
        >>> x = np.random.default_rng(1).standard_normal(300)
        >>> result = aggregate(x + 0.1 * np.sin(x), [x], known=[(0.0, 1.0)])
        >>> bool(abs(result.mean.value) < 3 * result.mean.std_error < 0.01)
        True
    """
    comm = SerialComm() if comm is None else lasting(comm)
    with collectively(comm):
        if isinstance(low, np.ndarray) and low.shape == np.shape(high):
            raise ValueError("low must be a list with one array for each control: pass [low]")
        method = Method.checked(moments, folds, weights, error_bars, raw_moments)
        method = method.with_controls(len(low))
        shape, shares, exact = _checked(high, low, extra, known, method)
        labels = list(names or ["high fidelity", *(f"control {i}" for i in range(len(low)))])
        if len(labels) != len(low) + 1:
            raise ValueError(f"names has {len(labels)} entries for {len(low) + 1} models")
    check_same(comm, shape=shape, groups=list(shares), known=exact, method=method)

    tallies = {group: _reduce(comm, method, group, values) for group, values in shares.items()}
    for group, tally in tallies.items():
        method.check_size(f"extra[{group[0] - 1}]" if group[0] else "high", tally.size)

    def finish() -> dict[str, Any]:
        ensemble, estimate = best_estimate(method, tallies, exact, int(np.prod(shape)))
        return summarise(ensemble, estimate, tallies, labels, None)

    entries = on_root(comm, finish)
    return Result(_shape=shape, reason="all samples were used", _prints=comm.rank == 0, **entries)


def _checked(
    high: Any, low: Sequence[Any], extra: Any, known: Any, method: Method
) -> tuple[tuple[int, ...], dict[Group, Array], dict[int, Array]]:
    """Return the response's shape, this rank's samples by group, and exact moments by model."""
    shape = np.shape(high)[1:]
    shared = [_responses("high", high, shape)]
    extra = [None] * len(low) if extra is None else extra
    known = [None] * len(low) if known is None else known
    for name, entries in (("extra", extra), ("known", known)):
        if len(entries) != len(low):
            raise ValueError(
                f"{name} must have one entry for each of the {len(low)} controls, "
                f"but its length is {len(entries)}"
            )
    own: dict[Group, Array] = {}
    exact = {}
    for i, (paired, further, moments) in enumerate(zip(low, extra, known)):
        shared.append(_responses(f"low[{i}]", paired, shape))
        if len(shared[-1]) != len(shared[0]):
            raise ValueError(
                f"mismatched lengths: low[{i}] has {len(shared[-1])} samples, "
                f"but high has {len(shared[0])}"
            )
        if (further is None) == (moments is None):
            raise ValueError(f"control {i} needs either extra samples or known moments, not both")
        if further is None:
            outputs = shared[0].shape[1]
            exact[i + 1] = method.known_moments(f"control {i}", checked_moments(moments), outputs)
        else:
            own[i + 1,] = _responses(f"extra[{i}]", further, shape)[..., None]
    return shape, {tuple(range(len(shared))): np.stack(shared, axis=-1), **own}, exact


def _responses(name: str, samples: Any, shape: tuple[int, ...]) -> Array:
    if np.iscomplexobj(samples):
        raise ValueError(f"{name} is complex; pass its real and imaginary parts as two outputs")
    if np.ma.is_masked(samples):
        raise ValueError(f"{name} has masked entries; remove those samples from all arrays")
    values = np.asarray(samples, dtype=float)
    if values.ndim not in (1, 2) or values.shape[1:] != shape or 0 in shape:
        raise ValueError(
            f"{name} has shape {values.shape}; all samples must have the shape (n,), or all "
            "(n, outputs), and low and extra are lists with one such array for each control"
        )
    values = values.reshape(len(values), int(np.prod(shape)))
    if (bad := np.flatnonzero(~np.isfinite(values).all(axis=1))).size:
        raise ValueError(f"{name} has a non-finite value (NaN or infinity) in sample {bad[0]}")
    return values


def _reduce(comm: Comm, method: Method, group: Group, values: Array) -> Tally:
    """Sum the ranks' shares as if they stood one after another."""
    start = sum(comm.allgather(len(values))[: comm.rank])
    tally = Tally(method.order, method.folds)
    if len(values):
        tally.add(Batch(group, start, values, np.zeros(len(group))))
        tally.flush()
    total: Tally = comm.allreduce(tally)
    return total
