"""The stored answers of the benchmark problems, and the judge that uses them, can be trusted."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks import check, peers
from benchmarks.literature import LITERATURE
from benchmarks.literature.designs import DESIGNS
from jaxflopt.problems import EXAMPLES, LUKSAN_VLCEK

# SLSQP fails on these from the standard start, or does so for some roundings, so they are checked
# at a known minimiser.
MINIMISERS = {
    "HS13": [1, 0],
    "HS33": [0, np.sqrt(2), np.sqrt(2)],
    "HS55": [0, 4 / 3, 5 / 3, 1, 2 / 3, 1 / 3],
    "HS114": [
        1698.09476518897,
        15818.6149241831,
        54.1026823332469,
        3031.22521736801,
        2000.0,
        90.1154221989866,
        95.0,
        10.4932983067056,
        1.56163636363636,
        153.535353535354,
    ],
    "PowellBadlyScaled": [1.0981593297e-5, 9.1061467399],
    "BrownBadlyScaled": [1e6, 2e-6],
    "Meyer": [0.005609636471028, 6181.3463462864, 345.22363462414],
}
OTHER_STARTS = {"HS61": [5.0, -2.0, 3.0]}


@pytest.mark.parametrize("design", DESIGNS, ids=lambda design: design.name)
def test_designs_hold_the_optimum_of_their_linear_programme(design):
    x, optimum = design.solve()
    problem = LITERATURE[design.name]
    assert optimum == pytest.approx(problem.best, rel=5e-9)
    assert check.value(problem, x) == pytest.approx(problem.best, rel=1e-8)
    assert check.violation(problem, x) < 1e-9


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Values in x were outside bounds")
@pytest.mark.parametrize("name", sorted(set(LITERATURE) - {design.name for design in DESIGNS}))
def test_best_values_are_reproduced(name):
    problem = LITERATURE[name]
    x = MINIMISERS.get(name)
    if x is None:
        x = peers.scipy_slsqp(problem, tol=1e-13)(np.array(OTHER_STARTS.get(name, problem.x0))).x
    assert check.value(problem, x) == pytest.approx(problem.best, rel=1e-8, abs=1e-10)
    assert check.violation(problem, x) < 1e-6


@pytest.mark.parametrize(
    ("problem", "x"),
    [(LUKSAN_VLCEK["WF"], [-1.1, 0]), (LITERATURE["HS55"], [1, 5 / 3, 1 / 3, 0, 1 / 3, 5 / 3])],
)
def test_another_local_minimum_is_stationary_but_not_solved(problem, x):
    assert check.value(problem, x) == pytest.approx(problem.also_local[0])
    assert check.stationary(problem, x)
    assert not check.solved(problem, x)


@pytest.mark.parametrize("scale", [1.0, 1e-9, 1e6])
def test_stationarity_does_not_depend_on_the_units_of_the_variables(scale):
    plain = LUKSAN_VLCEK["CB2"]
    problem = replace(plain, function=lambda x: plain.function(x / scale), x0=plain.x0 * scale)
    assert check.optimality(problem, scale * np.array([1.1390377, 0.8995599])) < 1e-6
    assert not check.stationary(problem, scale * np.array([1.14, 0.8995599]))
    assert not check.stationary(problem, scale * np.ones(2))


@pytest.mark.parametrize("x", [[1.0, 1.0, 1.0], [np.nan, 0.0, 0.0], [0.0, 0.0, 0.0]])
def test_infeasible_undefined_and_wrongly_signed_points_are_refused(x):
    assert not check.solved(EXAMPLES["beale"], x)
    assert not check.stationary(EXAMPLES["beale"], x)


@pytest.mark.parametrize(
    ("peer", "module", "name"),
    [
        (peers.scipy_slsqp, "scipy", "MAD6"),
        (peers.nlopt_slsqp, "nlopt", "MAD6"),
        (peers.optimistix_bfgs, "optimistix", "PowellSingular"),
    ],
)
def test_peers_solve_and_count_each_run_apart(peer, module, name):
    pytest.importorskip(module)
    problem = LITERATURE[name]
    solve = peer(problem)
    first, second = solve(problem.x0), solve(problem.x0)
    assert check.solved(problem, first.x)
    assert 0 < first.jacobians <= first.evaluations
    assert first[1:] == second[1:]


@pytest.mark.parametrize("name", ["Transformer", "Watson", "Filter"])
def test_casadi_gets_the_same_errors(name):
    casadi = pytest.importorskip("casadi")
    from benchmarks.casadi_peer import translated

    problem = LUKSAN_VLCEK[name]
    x, point = casadi.SX.sym("x", problem.x0.size), problem.x0 + 0.1
    errors = casadi.Function("errors", [x], [translated(problem, x)])(point).full().ravel()
    np.testing.assert_allclose(errors, problem.function(point), rtol=1e-9)
