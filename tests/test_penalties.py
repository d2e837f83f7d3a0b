import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate

import pelmodels as pm

PENALTIES = [pm.Lasso(), pm.AdaptiveLasso(), pm.SCAD(), pm.SCAD(2.5), pm.MCP(), pm.MCP(1.5)]


@pytest.mark.parametrize("penalty", PENALTIES, ids=repr)
@given(st.floats(0, 5), st.floats(0, 2))
def test_each_function_integrates_the_next(penalty, size, level):
    t = np.linspace(0, size, 20_001)
    slopes = penalty.derivative(t, level)
    assert slopes[0] == pytest.approx(level)
    assert penalty.value(t, level)[-1] == pytest.approx(integrate.trapezoid(slopes, t), abs=1e-6)
    bends = integrate.trapezoid(penalty.second_derivative(t, level), t)
    assert slopes[-1] - level == pytest.approx(bends, abs=5e-4)


@pytest.mark.parametrize(("kind", "shape"), [(pm.SCAD, 2), (pm.MCP, 1), (pm.AdaptiveLasso, "1")])
def test_shapes_out_of_range(kind, shape):
    with pytest.raises(pm.InputError, match="above"):
        kind(shape)
