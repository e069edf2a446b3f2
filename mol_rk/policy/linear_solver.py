"""Which linear solver a run takes, and when it changes to another.

These functions change nothing. They read facts from a `Profile`, cheap ones first, so that a small
problem never loads the compiler and a mesh with plain diffusion is never even ordered.
"""

import math
from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass

from mol_rk.linalg.base import SWEEP_WEIGHT, SolverBreakdown, SolverTooSlow, Work
from mol_rk.linalg.graph import (
    COMPLEX_BYTES_PER_ENTRY,
    LANE_BYTES_PER_ENTRY,
    REAL_BYTES_PER_ENTRY,
)
from mol_rk.linalg.profile import Profile

# Each solver by its own name, with what it is.
SOLVERS = {
    "dense": "LAPACK's dense LU",
    "lapack_band": "LAPACK's banded LU",
    "simd_band": "banded LU of four shifts at once",
    "superlu": "SuperLU's sparse LU of each shift",
    "simd_lu": "sparse LU of four shifts at once",
    "multifrontal": "one real sparse LU for all shifts",
    "cholmod": "CHOLMOD's sparse Cholesky",
    "ilu": "incomplete LU",
    "amg": "algebraic multigrid",
    "aggregation": "smoothed aggregation multigrid",
    "fields": "a block triangular preconditioner",
    "krylov": "GMRES",
    "petsc": "PETSc's Krylov method and preconditioner",
}
# The names that leave a choice among several solvers, and under which `Stats` reports those.
FAMILIES = {"band": ("lapack_band", "simd_band"), "lu": ("superlu", "simd_lu", "multifrontal")}

# LAPACK's dense LU beats the overheads of a sparse one up to so many unknowns.
_DENSE_UP_TO = 40
# It also does from this share of entries that are not zero.
_DENSE_SHARE = 0.15
# A band of up to this width beats every other solver.
_NARROW_BAND = 16
# A band of up to this width beats SuperLU.
_WIDE_BAND = 75
# With several shifts, SIMD lanes beat LAPACK's blocked kernels up to this width of the band.
_SIMD_BAND = 48
# With one shift, three quarters of the lanes are idle, and they win only up to this width.
_SIMD_BAND_FOR_ONE_SHIFT = 8
# A banded problem with fewer unknowns is solved before the compiler would have loaded.
_COMPILED_BAND_FROM = 2000
# The same for a 2-D or 3-D mesh, whose factors are more expensive.
_COMPILED_MESH_FROM = 950
# Exact factors of all shifts beat an iteration on one real factor up to so many multiplications
# for each of their entries.
_SIMD_LU_WORK = 20
# The same, where one factorisation serves the whole run.
_SIMD_LU_WORK_FOR_ONE_SETUP = 300

# Times are in units of one entry of a factor in a direct solve, and were fitted on 2-D and 3-D
# meshes. A direct solve takes so many more for each unknown.
_DIRECT_PER_UNKNOWN = 10.0
# Its share of the factorisations takes so many for each of their multiplications.
_DIRECT_PER_PRODUCT = 1 / 600
# A V-cycle with its Krylov step takes one for each entry of the matrix, and so many an unknown.
_CYCLE_PER_UNKNOWN = 4.5
# What a solve with all shifts by PETSc is taken to cost, in V-cycles.
_PETSC_COST = 25.0
# From so many unknowns, counting the fill takes long, so the rough forecast is asked first.
_LARGE = 100_000
# That forecast overstates the fill by at most this factor.
_OVERESTIMATE = 4.0

# A factor is taken from the start if a solve costs at most so many V-cycles, where those are good.
_BEATS_GOOD_MULTIGRID = 1.8
# The same where they promise to be poor, and so to need Krylov iterations.
_BEATS_POOR_MULTIGRID = 5.5
# A row lacks dominance if its couplings exceed this multiple of its diagonal. Diffusion has 1, its
# fourth-order stencil 1.13, and the biharmonic operator 2.2.
MOST_COUPLING = 1.5
# V-cycles promise to be poor beyond this share of such rows. Boundaries and fronts stay below it.
_MOST_POOR_ROWS = 0.2
# A row of the mass cancels if it sums to under this share of its diagonal.
_CANCELLED = 0.1
# The mass acts as a derivative beyond this share of such rows. Quadratic elements have a quarter.
_MOST_CANCELLING_ROWS = 0.5

# The price of an iterative solver is the cost of one solve in V-cycles, with its share of the
# set-ups. Before multigrid has run, it is taken to have this price.
_MULTIGRID_PRICE = 1.8
# Incomplete LU is then taken to need so many applications, and S^¼ more for the stiffness S across
# its lines. The power is Gustafsson's, and the rest was fitted on 3-D and 4-D meshes and graphs.
_FEWEST_SWEEPS = 2.0
# S is this quantile of the rows' rates, over the shift. A lower one overlooks a stiff species.
_STIFF_ROWS = 0.9
# That shift is taken to be this over the span, as in a run of 15 steps.
_SHIFT_PER_SPAN = 100.0
# Once it runs, a solver is judged by its mean over so many solves, so that one hard solve decides
# nothing.
_AVERAGED_SOLVES = 16
# Its set-ups are spread over all solves so far and so many more, for the same reason.
_SOLVES_AHEAD = 100
# It must cost this multiple of another solver to give way, since that one's price is a forecast.
_MARGIN = 1.5
# A change is taken to cost so many V-cycles. More keeps a slow solver through longer runs.
_CHANGE = 30.0
# The steps that are left must repay that, and each is taken to have so many solves.
_SOLVES_PER_STEP = 5.0
# An iteration is given up at so many recent failures. Each shortens the step, which may help it.
_MOST_FAILURES = 4
# A failure is recent for so many steps.
_RECENT_STEPS = 10

_WHY = {
    "amg": "a V-cycle should cost less than a solve with sparse factors",
    "ilu": "the exchange between points is mild, one-way or along lines, so sweeps should do",
}


@dataclass(frozen=True)
class Workload:
    """The shifts that a method holds at one time, and whether its steps can be shortened."""

    real_shifts: int
    complex_shifts: int
    adaptive: bool
    constant_jacobian: bool
    span: float = math.inf  # of the run, if it is known
    end: float = math.inf

    @property
    def shifts(self) -> int:
        return self.real_shifts + self.complex_shifts


@dataclass(frozen=True)
class Plan:
    """A name in `SOLVERS`, and the words that follow "since" in the record of the choice."""

    solver: str
    reason: str


def family_of(solver: str) -> str:
    return next((name for name, members in FAMILIES.items() if solver in members), solver)


def choose(
    wanted: str,
    profile: Profile,
    work: Workload,
    excluded: Set[str] = frozenset(),
    prices: Mapping[str, float] | None = None,
) -> Plan:
    """The solver for the option `wanted`, leaving out those that have been given up.

    `prices` are the last that the iterative solvers have had in this run.
    """
    if wanted == "auto" or wanted in excluded:
        plan = _best(profile, work, excluded, prices or {})
    else:
        plan = Plan(wanted, f'linear_solver="{wanted}" asks for it')
    if plan.solver == "band":
        return Plan(_band_solver(profile, work, excluded), plan.reason)
    if plan.solver == "lu":
        return Plan(_lu_solver(profile, work, excluded), plan.reason)
    return plan


def choose_across_ranks(wanted: str, drawback: str | None, excluded: Set[str]) -> Plan:
    """As `choose`, under MPI. `drawback` says why our multigrid does not suit, if it does not."""
    if wanted in ("fields", "aggregation"):
        return Plan(
            "petsc", f'linear_solver="{wanted}" stands for its own form of that with `comm`'
        )
    if wanted != "auto" and wanted not in excluded:
        return Plan(wanted, f'linear_solver="{wanted}" asks for it')
    if drawback or "amg" in excluded:
        return Plan("petsc", drawback or "multigrid has been given up")
    return Plan("amg", "the unknowns are spread over MPI ranks")


def outgrown(solver: str, profile: Profile) -> bool:
    """Whether to choose again for a Jacobian with more entries than any before it.

    Entries that were zero at first may belong to a mesh, or fill the matrix.
    """
    family = family_of(solver)
    return family == "band" or (family == "lu" and _is_full(profile))


def gives_way(solver: str, wanted: str, breakdown: Exception, failed: Sequence[int] | None) -> bool:
    """Whether to change the solver after a breakdown, or else to leave it to a shorter step.

    `failed` numbers the step of each breakdown so far. It is None if no step can be shortened.
    """
    if wanted == solver != "amg":
        return False
    if not isinstance(breakdown, SolverBreakdown):  # singular, or for Cholesky indefinite
        return solver in ("cholmod", "fields", "aggregation")
    if solver in ("amg", "multifrontal"):
        if failed is None or isinstance(breakdown, SolverTooSlow):
            return True
        return sum(step > failed[-1] - _RECENT_STEPS for step in failed) >= _MOST_FAILURES
    return solver not in ("krylov", "petsc")


def price_of(work: Work) -> float:
    """What an iterative solver's recent solves have cost, in V-cycles."""
    solves = work.weight * sum(work.applications[-_AVERAGED_SOLVES:]) / _AVERAGED_SOLVES
    return solves + work.setup / (len(work.applications) + _SOLVES_AHEAD)


def review(
    solver: str,
    profile: Profile,
    work: Workload,
    excluded: Set[str],
    prices: Mapping[str, float],
    steps_left: float = math.inf,
) -> str | None:
    """The reason to give up the iterative `solver` at its present price, if there is one."""
    price = prices[solver]
    rival = min(price / _MARGIN, price - _CHANGE / max(1.0, _SOLVES_PER_STEP * steps_left))
    if rival <= _MULTIGRID_PRICE:  # so that most runs never forecast another solver
        return None
    others = _iterative_prices(profile, work, {solver, *excluded}, prices).values()
    if any(other < rival for other in others) or direct_cost(profile) < rival:
        return _too_dear(solver, price)
    return None


def review_across_ranks(work: Work) -> str | None:
    """As `review`, for multigrid under MPI."""
    price = price_of(work)
    return _too_dear("amg", price) if price > _MARGIN * _PETSC_COST else None


def _too_dear(solver: str, price: float) -> str:
    return f"a solve by {SOLVERS[solver]} costs {price:.0f} plain V-cycles, and another is cheaper"


def _iterative_prices(
    profile: Profile, work: Workload, excluded: Set[str], prices: Mapping[str, float]
) -> dict[str, float]:
    """Each solver has its last price, or a forecast if it has not run."""
    rate = profile.cross_rate(_STIFF_ROWS)
    stiffness = rate * work.span / _SHIFT_PER_SPAN if rate else 0.0
    forecasts = {"amg": _MULTIGRID_PRICE, "ilu": SWEEP_WEIGHT * (_FEWEST_SWEEPS + stiffness**0.25)}
    return {
        name: price for name, price in (forecasts | dict(prices)).items() if name not in excluded
    }


def direct_cost(profile: Profile) -> float:
    """The cost of a solve on one real factor, in V-cycles. It is infinite if that would not fit."""
    size = profile.size
    if size > _LARGE:
        least_entries = profile.rough_fill().entries / _OVERESTIMATE
        if not profile.fits(REAL_BYTES_PER_ENTRY * least_entries):
            return math.inf
    fill = profile.fill()
    if not profile.fits(REAL_BYTES_PER_ENTRY * fill.entries):
        return math.inf
    direct = fill.entries + _DIRECT_PER_UNKNOWN * size + _DIRECT_PER_PRODUCT * fill.work
    return direct / cycle_cost(profile)


def cycle_cost(profile: Profile) -> float:
    """That of a V-cycle, in units of one entry of a factor in a direct solve."""
    return profile.pencil.pattern.nnz + _CYCLE_PER_UNKNOWN * profile.size


def is_mesh(profile: Profile) -> bool:
    """Whether ``J`` is stored and sparse, and has no narrow band."""
    return not (profile.is_matrix_free or _is_full(profile) or profile.is_narrow(_NARROW_BAND))


def _best(
    profile: Profile, work: Workload, excluded: Set[str], prices: Mapping[str, float]
) -> Plan:
    size = profile.size
    if profile.is_matrix_free:
        return Plan("krylov", "the Jacobian is known only by its products")
    if size <= _DENSE_UP_TO:
        return Plan("dense", "the system is small")
    if _is_full(profile):
        return Plan("dense", "the Jacobian is not sparse")
    if profile.is_narrow(_NARROW_BAND):
        return Plan("band", "the Jacobian has a narrow band")
    # With real shifts alone, or at a fixed step, a band's factors stay cheap for longer.
    is_cheap = not (work.adaptive and work.complex_shifts)
    is_small = size < (_COMPILED_BAND_FROM if is_cheap else _COMPILED_MESH_FROM)
    if is_small and profile.is_narrow(_WIDE_BAND):
        return Plan("band", "the system is small, and the Jacobian has a band")
    if size < _COMPILED_MESH_FROM:
        reason = "the system is too small for multigrid"
    elif not profile.has_compiler():
        reason = "multigrid cannot run"
    else:
        is_first = not prices and "amg" not in excluded
        reason = _case_against_multigrid(profile) if is_first else ""
        if not reason:
            known = _iterative_prices(profile, work, excluded, prices)
            best = min(known, key=known.__getitem__, default="")
            if best and (is_first or known[best] < direct_cost(profile)):
                return Plan(best, _WHY[best])
            reason = "a factor costs less than an iteration"
    if not _factors_fit(profile, work, excluded):
        return Plan("krylov", "sparse factors would not fit in memory")
    if not work.complex_shifts and "cholmod" not in excluded and profile.suits_cholmod():
        return Plan("cholmod", f"{reason}, and the matrices are symmetric")
    return Plan("lu", reason)


def _is_full(profile: Profile) -> bool:
    return profile.entries > _DENSE_SHARE * profile.size**2


def _case_against_multigrid(profile: Profile) -> str:
    """Why a factor beats multigrid from the start, or an empty string."""
    if profile.cancelling_mass_rows(_CANCELLED) > _MOST_CANCELLING_ROWS:
        most, sign = math.inf, "the mass matrix acts as a derivative, which multigrid would lose"
    elif profile.rows_without_dominance(MOST_COUPLING) > _MOST_POOR_ROWS:
        most = _BEATS_POOR_MULTIGRID
        sign = "many rows are algebraic or not diagonally dominant, which slows multigrid"
    elif profile.has_chains():
        most, sign = (
            _BEATS_GOOD_MULTIGRID,
            "the factors have so little fill that they beat multigrid",
        )
    else:
        return ""
    return sign if direct_cost(profile) < most else ""


def _compiles_lu(profile: Profile) -> bool:
    return profile.size >= _COMPILED_MESH_FROM and profile.has_compiler()


def _factors_fit(profile: Profile, work: Workload, excluded: Set[str]) -> bool:
    if _compiles_lu(profile) and "multifrontal" not in excluded:
        return direct_cost(profile) < math.inf
    each = COMPLEX_BYTES_PER_ENTRY * work.complex_shifts + REAL_BYTES_PER_ENTRY * work.real_shifts
    return profile.fits(each * profile.rough_fill().entries)


def _band_solver(profile: Profile, work: Workload, excluded: Set[str]) -> str:
    if profile.size < _COMPILED_BAND_FROM or "simd_band" in excluded:
        return "lapack_band"
    width = _SIMD_BAND if work.shifts > 1 else _SIMD_BAND_FOR_ONE_SHIFT
    return "simd_band" if profile.is_narrow(width) and profile.has_compiler() else "lapack_band"


def _lu_solver(profile: Profile, work: Workload, excluded: Set[str]) -> str:
    if not _compiles_lu(profile) or "multifrontal" in excluded:
        return "superlu"
    fill, is_once = profile.fill(), work.constant_jacobian and not work.adaptive
    most_work = _SIMD_LU_WORK_FOR_ONE_SETUP if is_once else _SIMD_LU_WORK
    is_cheap = work.shifts > 1 and fill.work <= most_work * fill.entries
    has_room = profile.fits(2 * LANE_BYTES_PER_ENTRY * fill.entries)  # for up to eight shifts
    return "simd_lu" if is_cheap and has_room and "simd_lu" not in excluded else "multifrontal"
