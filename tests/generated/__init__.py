"""Seeded random problems, solved by mol_rk and compared with references from SciPy.

Run ``python -m tests.generated --help``. To look into one seed::

    from tests.generated.cases import draw_case
    from tests.generated.judge import judge
    from tests.generated.reference import reference

    case = draw_case(17)
    mol_rk.solve_ivp(case.fun, case.t_span, case.y0, t_eval=case.t_eval, **case.options)
    case.to_user(reference(case)[:, 0])  # the right states, one for each time in `t_eval`
    judge(17, method="radau")  # through the case's own entry point, with an option replaced
"""
