"""The call that users make."""

from collections.abc import Callable
from typing import Any

from numpy.typing import ArrayLike

from mol_rk.driver.options.options import check_options
from mol_rk.driver.options.times import check_t_eval
from mol_rk.driver.result import Result
from mol_rk.driver.run import Run
from mol_rk.tableaux.tableau import Tableau


def solve_ivp(
    fun: Callable[..., Any],
    t_span: ArrayLike,
    y0: ArrayLike,
    method: str | Tableau = "auto",
    t_eval: ArrayLike | None = None,
    dense_output: bool = False,
    events: Any = None,
    vectorized: bool = False,
    args: tuple[Any, ...] | None = None,
    **options: Any,
) -> Result:
    """Solve the stiff initial value problem ``M y' = fun(t, y)``.

    What `scipy.integrate.solve_ivp` also has means the same here.

    Parameters
    ----------
    fun : callable, Linear or Semilinear
        ``fun(t, y)``. It is called with times inside `t_span`, except by a method whose nodes
        lie outside [0, 1].
    t_span : pair of float
        The start and the end, which may be the earlier.
    y0 : array_like
        The initial state, real or complex, with any number of axes. Your functions get the state
        in this shape, and matrices refer to it flattened in C order.
    method : str or Tableau
        ``"auto"`` takes ``"rock4"`` while that needs less work, and ``"radau"`` otherwise,
        or if an option asks for an implicit one. ``"radau"`` switches among Radau IIA of orders 5,
        9 and 13; `methods` lists the other implicit ones. ``"rkc2"`` and ``"rock4"`` are explicit
        methods of orders 2 and 4, for moderately stiff problems whose eigenvalues lie near the
        negative real axis, as in diffusion. They need only `fun`, and refuse the options for
        Jacobians and linear solvers, and a ``mass`` that is singular or not diagonal.
    t_eval : array_like, optional
        The times to store, in order; they may repeat. By default, every step's. They do not change
        the steps. One that passes an end of `t_span` by a rounding error is taken as that end.
    dense_output : bool
        Whether to return an interpolant, as ``sol``.
    events : callable or list of callables, optional
        ``event(t, y)`` whose roots are to be found, with the optional attributes ``terminal``
        (a flag or a count) and ``direction``. If it returns an array, each entry is an event, in C
        order, and the attributes may be arrays too. As in SciPy, one that is zero at the start has
        a root there if it leaves zero in its ``direction``. So give a direction if you turn the
        motion round at a root, as for a bounce, and start another run from there.
    vectorized : bool
        Whether `fun` takes and returns shape ``y0.shape + (k,)``. That saves calls in differences.
    args : tuple, optional
        Further arguments for `fun`, ``jac``, ``jvp``, ``mass`` and `events`.
    **options
        See below. An unknown one is an error.

    Other Parameters
    ----------------
    rtol, atol : float or array_like, default 1e-3 and 1e-6
        The error is held to ``atol + rtol * abs(y)``, as a root mean square, at and between steps.
        Arrays broadcast against `y0`.
    jac : sparse matrix, array_like, LinearOperator or callable
        The Jacobian of `fun`, or ``jac(t, y)`` that returns it. Without it, differences are used.
        It may be a sparse matrix of JAX, PyTorch or CasADi, or have shape ``y0.shape + y0.shape``.
    jvp : callable
        ``jvp(t, y, v)`` gives the exact product of the Jacobian with `v`, both shaped as `y0`. It
        takes the place of differences in finding the pattern and the entries of a sparse Jacobian.
        Its calls are not counted in ``nfev``.
    jac_sparsity : sparse matrix, array_like or str
        Where the Jacobian has entries. Without it, a large system's pattern is found from `fun`.
        "search", "stencil", "convolution", "dense" or "matrix-free" pins what is done instead.
    lband, uband : int
        The same for a banded Jacobian.
    mass : sparse matrix, array_like or callable
        ``M`` or its diagonal, or ``mass(t, y)`` that returns either. It may be singular, for a
        system of index 1, or with Radau IIA of index 2.
    fields : array_like of int
        A label for each unknown, which broadcasts against `y0`. Unknowns with one label are one
        field, such as a species, and fields may differ in size. Without it, species of one size
        are found from the Jacobian. Wrong labels cost time, not accuracy.
    near_nullspace : array_like, shape (n, k)
        Modes that the Jacobian hardly resists, one in each column, such as the rigid-body motions
        of a solid. Smoothed aggregation reproduces them. The rows of other fields are zero.
    bounds : pair of float or array_like, or scipy.optimize.Bounds
        ``(lower, upper)``, which broadcast against a real `y0`. None of your functions sees a
        state outside them, and no output lies there. A solution that leaves them ends the run.
        A trial state beyond them takes two calls of `fun`. With `dt`, only the ends of the steps
        are compared with them.
    first_step : float
        The size of the first step.
    max_step : float
        A bound on all steps.
    dt : float or array_like
        A fixed step, or steps that sum to the span. It turns error control off, and the stages
        are solved to rounding.
    tstops : array_like
        Times to step onto and restart from: jumps in sources or boundary data. On each side of
        one, functions are called a few floating-point spacings away from it. Those outside `t_span`
        are ignored. Those that are a rounding error apart count as one, so measure time from an
        origin that resolves your shortest pulse.
    linear_solver : str or LinearSolver
        ``"auto"``, ``"dense"``, ``"band"``, ``"lu"``, ``"cholmod"``, ``"amg"``, ``"krylov"``,
        ``"ilu"``, ``"aggregation"``, ``"fields"``, ``"petsc"``, or an object of your own.
        ``"band"`` chooses between ``"lapack_band"`` and ``"simd_band"``, and ``"lu"`` among
        ``"superlu"``, ``"simd_lu"`` and ``"multifrontal"``, which may be named too.
    preconditioner : callable, LinearOperator or matrix
        For ``"krylov"``: ``preconditioner(sigma)`` returns an approximate inverse of
        ``sigma * M - J`` for a real ``sigma > 0``, as an operator, a matrix, a function of a
        vector or a factor with a method ``solve``. A function that needs two arguments is called
        as ``preconditioner(sigma, matrix)``, with ``sigma * M - J`` as a ``csr_array``. An operator
        or a matrix given directly serves every ``sigma``. A matrix-free run has no ``matrix`` to
        give, and raises a `ValueError`. A mass that varies is taken where ``J`` was.
    predictor : str
        Newton's starting values: ``"auto"``, ``"y1"``, ``"L0"``, ``"L1"``, ``"MI"``, ``"MII1"``,
        ``"MII2"`` or ``"MII3"``.
    boundary_correction : bool, optional
        Whether to correct each stage for boundary values and sources that move in time. An
        implicit method then keeps its classical order on fine meshes. A step of order p with s
        stages takes about p + 1 + s more calls of `fun`, and none for a `Linear` with constant A.
        By default only the MDIRKs have it, as ``"mdirk2"`` and ``"y12nbf"``, and not with `dt`.
    estimate_error : bool
        Whether to estimate the error of the answer, as ``error`` and ``error_size``, from a second
        solution. The answer stays the same, and takes about twice as long. ``save``
        is called for both solutions and must return numbers; events and ``callback`` see only the
        first. The counters include its work, except those of steps. A failed run keeps its
        estimate. At loose tolerances it can overstate the error of ``"rock4"`` severalfold. It does
        not work with ``comm`` or your own ``linear_solver``.
    workers : int
        Threads that may call `fun` at once, or -1 for all cores. Stages and the differences for a
        Jacobian are then evaluated side by side, so `fun` must not write to arrays that it keeps.
        The result does not depend on it. Some calls are repeated alone, and not counted in
        ``nfev``: if one differs, the run warns and takes one thread, or fails if it is under way.
    comm : mpi4py communicator
        `y0`, `fun`, ``jac`` and ``mass`` are then each rank's own rows. It takes no ``bounds``, no
        function as ``mass``, no array from an event, and a `y0` of one axis only.
    save : callable
        ``save(t, y)`` gives what is stored in ``y`` in place of the whole state.
    out : array
        Takes each frame of ``y`` as it is computed, and becomes ``y``: a NumPy memmap, or an array
        of h5py or Zarr. It needs `t_eval`, and must have the shape of ``y``, to check which
        ``save`` is called once more. If the run ends early, ``y`` is a view of the frames so far.
        It may have single precision. With it, ``error`` lies in a temporary file, under ``TMPDIR``.
    callback : callable
        ``callback(t, y)`` after each accepted step. Returning True ends the run.
    progress : bool
        Whether to show a progress bar.
    max_steps : int
        The most accepted steps before the run fails.

    Returns
    -------
    Result
        A run that cannot go on has ``success=False``, says when and why in ``message``, and
        keeps what it computed.

    Raises
    ------
    ValueError, TypeError
        For bad input, before the first step.
    KeyboardInterrupt
        On Ctrl-C, with what was computed as its attribute ``result``.
    """
    if options.get("comm") is not None:
        from mol_rk.driver.distributed import solve_together

        return solve_together(
            fun, t_span, y0, method, t_eval, dense_output, events, vectorized, args, options
        )
    checked = check_options(fun, t_span, y0, method, vectorized, args, options)
    times = check_t_eval(t_eval, checked.direction, checked.start, checked.end)
    return Run(checked, times, dense_output, events).execute()
