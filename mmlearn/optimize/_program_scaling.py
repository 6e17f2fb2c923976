"""Units in which a program's entries are about 1, whatever units the caller chose.

Scaling row and column i of the symmetric matrix [[P, Aᵀ, q], [A, 0, b], [qᵀ, bᵀ, 0]] by exp(uᵢ)
covers every change of units. Sinkhorn's iteration makes the mean of each row's nonzero magnitudes
1. It minimises Σ exp(r) − r over the entries' scaled logarithms r, so tiny entries barely count.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import cg

from mmlearn._common.typing import Floats, Mask, Matrix
from mmlearn.optimize._program import Program

_PASSES = 20


@dataclass(frozen=True)
class Units:
    """The caller's x, slacks and objective, per unit of the balanced ones. All are powers of 2."""

    x: Floats
    rows: Floats
    objective: float


def balance(program: Program) -> tuple[Program, Units]:
    """Choose units, giving no say to entries that are zeros with rounding error."""
    clean = replace(program, A=_without_residue(program.A))
    units = _choose_units(clean)
    filled = np.diff(clean.A.indptr) > 0
    residue = np.where(
        filled,
        _is_residue(program.b, filled * program.b / units.rows),
        _is_residue(program.b, program.b),
    )
    b, q = program.b * ~residue, program.q * ~_is_residue(program.q, program.q * units.x)
    if (b != program.b).any() or (q != program.q).any():
        units = _choose_units(replace(clean, b=b, q=q))
    return _convert(program, units), units


def _without_residue(A: Matrix) -> Matrix:
    """Drop tiny entries, if a wide gap parts them from the rest and no row or column needs them."""
    sizes = np.abs(A.data)
    tiny = sizes < 1e-14
    if not tiny.any() or ((sizes[~tiny] < 1e-8) | (sizes[~tiny] > 1e8)).any():
        return A
    clean = A.copy()
    clean.data[tiny] = 0
    in_rows, in_columns = abs(clean).sum(axis=1) > 0, abs(clean).sum(axis=0) > 0
    needed = ~np.repeat(in_rows, np.diff(A.indptr)) | ~in_columns[A.indices]
    clean.data[needed] = A.data[needed]
    clean.eliminate_zeros()
    return clean


def _is_residue(stated: Floats, balanced: Floats) -> Mask:
    """Mark what looks like a zero with rounding error, in the caller's units and in balanced."""
    return (np.abs(stated) < 1e-12) & (np.abs(balanced) < 1e-11 * np.abs(balanced).max(initial=0))


def _choose_units(program: Program) -> Units:
    # A bound is often a huge number that stands for none, so rows of one entry have no say.
    coupling = np.diff(program.A.indptr) > 1
    n = len(program.q)
    A, edge = program.A[coupling], sparse.csr_array([np.r_[program.q, program.b[coupling]]])
    inner = sparse.block_array([[program.P, A.T], [A, None]], format="csr")
    logs = _balancing_logs(abs(sparse.block_array([[inner, edge.T], [edge, None]], format="csr")))

    x = _power_of_two(np.exp(logs[:n] - logs[-1]))
    rows = abs(program.A) @ x
    rows[coupling] = np.exp(-logs[n:-1] - logs[-1])
    filled = rows > 0
    rows = _power_of_two(np.where(filled, rows, np.where(program.b == 0, 1.0, np.abs(program.b))))

    sizes = _sizes_from_sides(program, program.b / rows, coupling)
    x = x * sizes
    rows[filled] *= sizes[program.A.indices[program.A.indptr[:-1][filled]]]
    objective = max(_typical(program.q * x), _typical(program.P.diagonal() * x * x))
    return Units(x, rows, objective or _typical(x * (abs(program.P) @ x)) or 1.0)


def _sizes_from_sides(program: Program, sides: Floats, coupling: Mask) -> Floats:
    """Balance leaves one size open for each group of variables that rows or the objective link.
    Take it from the right sides of the group's coupling rows, or failing that from its bounds."""
    in_objective = (program.q != 0) | (np.diff(program.P.indptr) > 0)
    links = sparse.vstack([program.A[coupling], sparse.csr_array([in_objective])])
    graph = sparse.block_array([[None, links.T], [links, None]])
    n_groups, labels = connected_components(graph, directed=False)
    sizes = np.ones(n_groups)
    for chosen in (np.diff(program.A.indptr) == 1, coupling):
        rows = np.flatnonzero(chosen & (sides != 0))
        groups = labels[program.A.indices[program.A.indptr[rows]]]
        ordered = np.abs(sides[rows])[np.lexsort([np.abs(sides[rows]), groups])]
        present, counts = np.unique(groups, return_counts=True)
        sizes[present] = ordered[np.cumsum(counts) - counts // 2 - 1]
    if program.P.nnz and program.q.any():
        # The minimum without constraints is then at about 1, and looser constraints do not matter.
        sizes[labels[-1]] = min(sizes[labels[-1]], 1.0)
    return _power_of_two(sizes[labels[: len(program.q)]])


def _convert(program: Program, units: Units) -> Program:
    columns = sparse.diags_array(units.x)
    return replace(
        program,
        P=sparse.csr_array(sparse.diags_array(units.x / units.objective) @ program.P @ columns),
        q=program.q * (units.x / units.objective),
        A=sparse.csr_array(sparse.diags_array(1 / units.rows) @ program.A @ columns),
        b=program.b / units.rows,
        lower=program.lower / units.x,
        upper=program.upper / units.x,
    )


def _balancing_logs(magnitudes: Matrix) -> Floats:
    """Sinkhorn is slow to undo wild units, and least squares on the logarithms is misled by tiny
    entries. So run it with and without that start, and keep the better."""
    counts = np.diff(magnitudes.indptr)
    best, lowest = np.zeros(len(counts)), np.inf
    for start in (best, _least_squares_logs(magnitudes)):
        scale = np.exp(start)
        for _ in range(_PASSES):
            sums = scale * (magnitudes @ scale)
            scale *= np.sqrt(np.where(counts > 0, counts / sums, 1.0))
        loss = scale @ (magnitudes @ scale) - 2 * counts @ np.log(scale)
        if loss < lowest:
            best, lowest = np.log(scale), loss
    return best


def _least_squares_logs(magnitudes: Matrix) -> Floats:
    pattern = magnitudes.copy()
    pattern.data = np.log(pattern.data)
    totals = pattern.sum(axis=1)
    pattern.data[:] = 1
    counts = np.maximum(np.diff(pattern.indptr), 1.0)
    normal = pattern + sparse.diags_array(counts * (1 + 1e-10))
    return cg(normal, -totals, rtol=1e-4, maxiter=100, M=sparse.diags_array(1 / counts))[0]


def _typical(values: Floats) -> float:
    """Return about the median nonzero magnitude, or 0 if there is none."""
    sizes = np.sort(np.abs(values[values != 0]))
    return float(_power_of_two(sizes[(len(sizes) - 1) // 2])) if sizes.size else 0.0


def _power_of_two(values: Floats) -> Floats:
    return np.exp2(np.round(np.log2(values)))
