import functools

import pytest

import jspsa


def test_a_sweep_equals_its_cells_run_apart_and_is_one_program(
    compilations, problem, replicate, reference, assert_close
):
    factory = functools.partial(jspsa.methods.spsa, A=10)
    options = {"method": factory, "budget": 400, "history": 2, "replications": 37}
    cells = jspsa.sweep(problem, problem.x0, grid={"a": [0.1, 0.5], "c": [0.5, 1, 2]}, **options)
    assert_close(cells[1, 0], reference)
    assert_close(cells[0, 2], replicate(method=factory(a=0.1, c=2)))
    assert cells.map(lambda study: study.fun).shape == (2, 3, 37)
    with compilations() as compiled:
        jspsa.sweep(problem, problem.x0, grid={"a": [0.2, 0.3], "c": [3, 4, 5]}, **options)
    assert compiled == []


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"grid": {"a": []}}, "`grid` must be"),
        ({"grid": {"directions": [1, 2]}}, "different programs"),
        ({"method": jspsa.methods.spsa()}, "without calling it"),
        ({"tol": 1}, "unexpected keyword argument 'tol'"),
    ],
)
def test_bad_input_names_its_cause(problem, options, words):
    factory = functools.partial(jspsa.methods.spsa, a=1, c=1)
    given = {"method": factory, "grid": {"A": [1]}, "steps": 9, "replications": 2}
    with pytest.raises((TypeError, ValueError), match=words):
        jspsa.sweep(problem, problem.x0, **given | options)
