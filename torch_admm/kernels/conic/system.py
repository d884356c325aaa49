"""Four samples of an equilibrated cone program, in lanes, with their residuals and their KKT system."""

from typing import Annotated, Any, TypeAlias, get_type_hints

from numpy import ndarray

from torch_admm.kernels.conic.cones.base import Cone
from torch_admm.kernels.elimination import Elimination
from torch_admm.kernels.jit import compiled, entry
from torch_admm.kernels.lanes import VECTOR, Pack, Vector, clear, copy, empty, inner, some, splat, sqrt, where
from torch_admm.kernels.tables import Indices, Numbers, Room, Routine, Table, call, opener

# The usual regulariser, and one for systems that are conditioned worse than that. It leaves the factors less stable.
USUAL, FINE = 1e-8, 1e-12
# A certificate must rule out every solution up to this many times the size of the data that it involves.
MARGIN = 1e10
MOST_REFINEMENTS = 30
# The gap is relative to the objective's terms, or to this share of a length times a force if they cancel or vanish.
_SHARE = 1e-4
# A direction that the preconditioned matrix shrinks by this much counts as null.
_NULL = 1e-6

Scalar: TypeAlias = Annotated[Any, VECTOR, "of one entry"]


class System(Table):
    """A vector holds x, then z or s, then the extra unknowns. A truth value is 0 or 1.

    The vectors lie in the order below. The first `kept` packs are a group's state, which ends with P's and A's
    `values`. The groups take turns in one workspace, which so stays in the processor's cache.

    Attributes:
        cones: One for each of the `kinds` of cones that the program has.
        starts, middles, ends, columns, sources: Both triangles by rows, without the regulariser: where each row starts,
            where its columns of x end and where it ends, and each entry's column and place among the values.
        linear: q and b.
        units, cost: What x and z, and the objective, must be multiplied by to be in the user's units.
        least_length, most_length, most_force: Limits on the sizes that errors are relative to.
        slope, curvature: The largest entries of q and of P.
        error: The largest of a point's relative primal residual, dual residual and gap.
        length, force, sz: The sizes of its x and of the cost's gradient, and sᵀz.
        infeasible, unbounded: The relative errors of its z and of its x as certificates.
        best, best_s, least: The iterate of least error, and that error.
        refuted: Whether the last z is, in norm, a certificate that no point is feasible.
        discord: By what share redundant equalities were moved to agree, which is at most `leeway`.
    """

    n: int
    m: int
    size: int
    in_P: int
    equalities: int
    degree: int
    first_regulariser: int
    kept: int
    cleared: int
    starts: Indices
    middles: Indices
    ends: Indices
    columns: Indices
    sources: Indices
    signs: Numbers
    centre: Numbers
    kinds: int
    cones: Annotated[Any, Cone.kind]
    factors: Elimination
    assess: Routine
    multiply: Routine
    solve: Routine
    enter: Routine
    refine: Routine
    reconcile: Routine
    apply: Routine
    invert: Routine
    # The state.
    linear: Vector
    units: Vector
    point: Vector
    s: Vector
    best: Vector
    best_s: Vector
    residual: Vector
    cost: Scalar
    least_length: Scalar
    most_length: Scalar
    most_force: Scalar
    slope: Scalar
    curvature: Scalar
    error: Scalar
    length: Scalar
    force: Scalar
    sz: Scalar
    infeasible: Scalar
    unbounded: Scalar
    kappa: Scalar
    wanted: Scalar
    live: Scalar
    stuck: Scalar
    refuted: Scalar
    polished: Scalar
    iterations: Scalar
    idle: Scalar
    least: Scalar
    nearest: Scalar
    step: Scalar
    leeway: Scalar
    discord: Scalar
    values: Vector
    # The workspace.
    right: Vector
    rest: Vector
    d: Vector
    ds: Vector
    c: Vector
    for_tau: Vector
    response: Vector
    unknowns: Vector
    move: Vector
    trial: Vector
    trial_s: Vector
    rate: Scalar
    target: Scalar
    weight: Scalar
    history: Vector

    def workspace(self) -> ndarray:
        return empty(1, self.factors.L.stop)


opened = opener(System)


def lay_out(room: Room, size: int, entries: int) -> dict[str, slice]:
    """The places of a `System`'s vectors."""
    usual, own = {Vector: size, Scalar: 1}, {"values": entries, "history": 2 * MOST_REFINEMENTS * size}
    hints = get_type_hints(System, include_extras=True).items()
    return {name: room.take(own.get(name, usual[hint])) for name, hint in hints if hint in usual}


@compiled
def regularise(w: System, regulariser: float, more: float) -> None:
    """Sets the regulariser, with `more` on all unknowns but x."""
    diagonal = w.values + w.first_regulariser
    for i in range(w.size):
        diagonal[i] = w.signs[i] * ((regulariser if i < w.n + w.m else 0.0) + (more if i >= w.n else 0.0))


@entry
def enter(w: System, state: Vector, regulariser: float) -> None:
    """Gives the workspace to the group with this state. Nothing of the last one's stays, as it may not be finite."""
    copy(state, w.kept, w.linear)
    clear(w.linear + w.kept, w.cleared)
    regularise(w, regulariser, 0.0)


@compiled
def row_sum(w: System, first: int, last: int, v: Vector) -> Pack:
    """Some consecutive entries of the matrix, times v."""
    columns, sources, values = w.columns, w.sources, w.values
    even, odd, p = splat(0.0), splat(0.0), first + 0
    while p + 1 < last:
        even += values[sources[p]] * v[columns[p]]
        odd += values[sources[p + 1]] * v[columns[p + 1]]
        p += 2
    if p < last:
        even += values[sources[p]] * v[columns[p]]
    return even + odd


@compiled
def add(v: Vector, n: int, factor: Pack, other: Vector) -> None:
    """Adds a multiple of the other vector. A factor of 0 or NaN drops that, even if it is not finite."""
    counts = abs(factor) > 0
    for i in range(n):
        v[i] += where(counts, factor * other[i], 0.0)


@entry
def multiply(w: System, v: Vector, out: Vector) -> None:
    """The KKT matrix without its regulariser, times v."""
    for i in range(w.size):
        out[i] = row_sum(w, w.starts[i], w.ends[i], v)


@entry
def solve(w: System, right: Vector, out: Vector) -> None:
    call(w.factors.solve, w.factors, right, out)


@entry
def assess(w: System, point: Vector, s: Vector) -> None:
    """Writes the residual and the measures of a point."""
    n, m, starts, middles, linear, residual = w.n, w.m, w.starts, w.middles, w.linear, w.residual
    x_size = z_size = Px_size = ray_size = primal = dual = xPx = leak = bz_terms = splat(0.0)
    for j in range(n):
        Px, Atz = row_sum(w, starts[j], middles[j], point), row_sum(w, middles[j], w.ends[j], point)
        residual[j], xPx, leak = Px + Atz + linear[j], xPx + point[j] * Px, leak + abs(Atz)
        x_size, dual, Px_size = max(x_size, abs(point[j])), max(dual, abs(residual[j])), max(Px_size, abs(Px))
    w.length[0] = length = max(x_size, w.least_length[0])
    reach, slope, curvature = min(length, w.most_length[0]), w.slope[0], w.curvature[0]
    for i in range(n, n + m):
        image = row_sum(w, starts[i], middles[i], point) + s[i]
        residual[i], bz_terms = image - linear[i], bz_terms + abs(linear[i] * point[i])
        primal = max(primal, abs(residual[i]) / max(reach, abs(linear[i])))
        z_size, ray_size = max(z_size, abs(point[i])), max(ray_size, abs(image))
    z, qx = point + n, inner(point, linear, n)
    w.sz[0], drift = inner(z, s + n, m), inner(point, residual, n) - inner(z, residual + n, m)
    w.force[0] = force = max(max(Px_size, z_size), slope + _SHARE * curvature * length)
    gap = (abs(w.sz[0]) + abs(drift)) / (abs(xPx) + abs(qx) + _SHARE * length * force)
    # The gap comes first, to pass on any NaN.
    w.error[0] = max(max(gap, primal), dual / min(force, w.most_force[0]))
    # Farkas's lemma: z in the dual cone with Aᵀz = 0 and bᵀz < 0 leaves no feasible x.
    depth = -inner(z, linear + n, m) - bz_terms / MARGIN
    w.infeasible[0] = where(depth > 0, leak * bz_terms / (z_size * depth), 1e300)
    # Along a ray with Px = 0 and −Ax in the cone, a falling cost falls for ever.
    w.unbounded[0] = where(qx < 0, max(ray_size, Px_size / (curvature + 1e-300)) * slope / -qx, 1e300)


@entry
def refine(w: System, apply: Routine, invert: Routine, right: Vector, goal: Pack, steps: int) -> None:
    """Improves `d` until apply(d) is within `goal` of `right`, and leaves the residual in `rest`.

    Generalised conjugate residuals (Eisenstat, Elman and Schultz, 1983), with `invert` as the preconditioner,
    recover the eigenvalues that are smaller than the regulariser, on which plain refinement stalls.
    """
    size, rest, live = w.size, w.rest, goal >= 0
    call(apply, w, w.d, rest)
    for i in range(size):
        rest[i] = right[i] - rest[i]
    for k in range(steps):
        square = inner(rest, rest, size)
        live = live & (square > goal * goal)
        if not some(live):
            break
        # A direction's image follows it, so that the two are combined as one.
        direction = w.history + 2 * k * size
        image = direction + size
        call(invert, w, rest, direction)
        call(apply, w, direction, image)
        for j in range(k):
            earlier = w.history + 2 * j * size
            add(direction, 2 * size, -inner(image, earlier + size, size), earlier)
        norm = inner(image, image, size)
        live, scale = live & (norm > _NULL**2 * square), 1 / sqrt(norm)
        for i in range(2 * size):
            direction[i] = where(live & (scale > 0), scale * direction[i], 0.0)
        step = inner(image, rest, size)
        add(w.d, size, step, direction)
        add(rest, size, -step, image)
        live = live & (step * step > 0.02 * square)
