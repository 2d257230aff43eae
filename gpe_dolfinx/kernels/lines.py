"""Copying a run of the lines of a block (outer, node, inner) to and from an array (node, line)."""

import numpy as np

from gpe_dolfinx.kernels.compiling import kernel

Array = np.ndarray


@kernel
def gather_lines(
    out: Array, start: int, stop: int, own: Array, remote: Array, sources: Array, signs: Array
) -> None:
    """Row j is signs[j] times the node sources[j], counted on into `remote`, and then zeros."""
    (_, count, inner), flat, more = own.shape, own.reshape(-1), remote.reshape(-1)
    lines = np.arange(start, stop)
    places = (lines // inner * count * inner + lines % inner).astype(np.uintp)
    is_run = places[-1] - places[0] == len(places) - 1
    for j in range(len(sources)):
        is_own, sign = sources[j] < count, signs[j]
        if is_own and not is_run:
            first = np.uintp(sources[j] * inner)
            for k in range(len(places)):
                value = flat[first + places[k]]
                out[j, k] = complex(sign * value.real, sign * value.imag)
        else:
            values = flat if is_own else more
            first = np.uintp(sources[j] * inner) + places[0]
            if not is_own:
                first = np.uintp((sources[j] - count) * len(own) * inner + start)
            for k in range(len(places)):
                value = values[first + np.uintp(k)]
                out[j, k] = complex(sign * value.real, sign * value.imag)
        for k in range(np.uintp(len(places)), np.uintp(out.shape[1])):
            out[j, k] = 0


@kernel
def scatter_lines(rows: Array, start: int, stop: int, own: Array) -> None:
    (_, count, inner), flat = own.shape, own.reshape(-1)
    lines = np.arange(start, stop)
    places = (lines // inner * count * inner + lines % inner).astype(np.uintp)
    is_run = places[-1] - places[0] == len(places) - 1
    for j in range(count):
        first = np.uintp(j * inner)
        if is_run:
            for k in range(len(places)):
                flat[first + places[0] + np.uintp(k)] = rows[j, k]
        else:
            for k in range(len(places)):
                flat[first + places[k]] = rows[j, k]
