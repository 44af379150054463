"""Bad input gets a ValueError that names the argument, and the place where there is one."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfuse as jf

nan, inf, key = np.nan, np.inf, jax.random.key(0)
I2, T = np.eye(2), [0.0, 1.0, 3.0]


def model(cls=jf.ContinuousModel, **changes):
    return cls.from_covariances(**({"A": -0.5 * I2, "Q": I2, "C": [[1, 0]], "R": 1.0} | changes))


def discrete(**changes):
    return model(jf.DiscreteModel, **changes)


def record(values=(1.0, nan, 2.0), times=T, **changes):
    return jf.Record(values, times, **({"kind": "sample"} | changes))


ROWS = jf.Record([1.0, nan, 2.0])

BAD = {
    r"A has shape \(2, 3\)": lambda: model(A=np.ones((2, 3))),
    r"A has shape \(2,\)": lambda: model(A=[1.0, 2.0]),
    r"A has shape \(0, 0\)": lambda: model(A=np.ones((0, 0))),
    r"A\[0, 1\] is NaN": lambda: model(A=[[1, nan], [0, 1]]),
    "A must hold real numbers": lambda: model(A=1j * I2),
    "A must be a rectangular": lambda: model(A=[[1, 2], [3]]),
    "A is None": lambda: model(A=None),
    r"C has shape \(1, 3\).* A has 2": lambda: model(C=[[1, 0, 0]]),
    "R has shape": lambda: model(R=I2),
    "D has shape.*One noise": lambda: jf.ContinuousModel(-I2, I2, [[1, 0]], [[1]]),
    "Q is not a covariance: it is not symmetric": lambda: model(Q=[[1, 0.5], [0, 1]]),
    "Q is not a covariance: it is not positive": lambda: model(Q=[[1e-20, 2], [2, 1e20]]),
    r"R\[1\] is not a covariance": lambda: model(R=[[[1]], [[-1]], [[1]]]),
    "S is too large": lambda: model(S=[[2], [0]]),
    "Du has shape": lambda: model(Bu=I2, Du=[[1]]),
    "state_offset has shape": lambda: model(state_offset=[1, 2, 3]),
    "3 rows, but A has 2": lambda: model(A=[-I2] * 2, Q=[I2] * 3),
    "A is a stack.*3 rows": lambda: jf.smooth(model(A=[-I2] * 2), record()),
    "prior must be 'stationary'": lambda: model(prior="flat"),
    "prior mean is for 3 states": lambda: model(prior=jf.Prior(np.zeros(3))),
    "prior cov must have shape": lambda: jf.Prior(cov=[1, 2]),
    r"prior cov\[0, 0\].*diffuse=": lambda: jf.Prior(cov=[[inf]]),
    "prior cov is not a covariance": lambda: jf.Prior(cov=[[1, 2], [2, 1]]),
    "prior diffuse must hold True": lambda: jf.Prior(diffuse=[0, 1]),
    "values has shape \\(0, 1\\)": lambda: jf.Record([]),
    "values has shape \\(\\)": lambda: jf.Record(1.0),
    r"values\[1, 0\] is infinite": lambda: jf.Record([1, inf]),
    "values must hold real": lambda: jf.Record(["1", "2"]),
    "times has shape": lambda: record(times=[0, 1]),
    r"values\[..., None\]": lambda: record(np.ones((5, 3))),
    r"times\[2\] is earlier": lambda: record(times=[0, 2, 1]),
    r"times\[1\] is NaN": lambda: record(times=[0, nan, 1]),
    "times holds dates": lambda: record(times=np.arange(3).astype("M8[D]")),
    "kind must be one of": lambda: record(kind="totals"),
    "kind has 2 words": lambda: record(kind=["total", "sample"]),
    r"values\[0, 0\] is an increment": lambda: record(kind="increment"),
    "observed must hold True": lambda: record(observed=[1, 0, 1]),
    r"observed has shape \(3,\).*\(3, 1\)": lambda: record(np.ones((3, 2)), observed=[True] * 3),
    r"error\[0, 0\] must be": lambda: record(error=-1.0),
    r"error\[2, 0\] must be": lambda: record(error=[1, nan, nan]),
    "inputs has shape": lambda: record(inputs=np.ones((2, 1))),
    r"inputs\[1, 0\].*gaps": lambda: record(inputs=[1, nan, 1]),
    "hold must be one of": lambda: record(inputs=T, hold="cubic"),
    "hold='linear' has no effect": lambda: record(hold="linear"),
    "reset applies only to totals": lambda: record(reset=[False, True, False]),
    "values has shape.*this record": lambda: record().with_values([1.0, 2.0]),
    r"records\[1\] has": lambda: jf.stack_records([record(), record(kind="total")]),
    "model must be a": lambda: jf.smooth(record(), model()),
    "record must be a Record": lambda: jf.smooth(model(), np.ones(3)),
    "C has 1 channels": lambda: jf.smooth(discrete(), jf.Record(np.ones((4, 3)))),
    "kind is needed": lambda: jf.smooth(model(), record(kind=None)),
    "times is needed": lambda: jf.smooth(model(), record(times=None)),
    "times.*DiscreteModel": lambda: jf.smooth(discrete(), record()),
    "kind must be 'sample'": lambda: jf.smooth(discrete(), record(times=None, kind="total")),
    "inputs is missing": lambda: jf.smooth(model(Bu=I2), record()),
    "inputs would be ignored": lambda: jf.smooth(model(), record(inputs=T)),
    "inputs has 1 columns": lambda: jf.smooth(model(Bu=I2), record(inputs=T)),
    "method must be one of": lambda: jf.smooth(model(), record(), method="rts"),
    "parallel must be True": lambda: jf.smooth(model(), record(), parallel="yes"),
    "covariance must be True": lambda: jf.smooth(model(), record(), covariance=None),
    r"at\[1\] is before the first": lambda: jf.smooth(model(), record(), at=[1, -1]),
    r"at\[0\] is NaN": lambda: jf.smooth(model(), record(), at=[nan]),
    "at has shape": lambda: jf.smooth(model(), record(), at=[]),
    r"at\[0\] must be a whole": lambda: jf.smooth(discrete(), ROWS, at=[0.5]),
    r"at\[1\] falls": lambda: jf.impute(model(), record([nan, 1, 2], kind="increment"), at=[2, 1]),
    "total with no reading": lambda: jf.impute(model(), record([nan] * 3, kind="total")),
    "at holds True and False": lambda: jf.smooth(model(), record(), at=[False, True, False]),
    "error holds True and False": lambda: record(error=True),
    r"values\[0, 0\] is not finite, and this": lambda: record().with_values([nan, 1, 2]),
    "too large to square in float64, at row 1": lambda: jf.log_likelihood(
        discrete(), jf.Record([1, 1e200, 2])
    ),
    "times must be an array for": lambda: jf.simulate(model(), [], key, kind="sample"),
    "times has.*paths is 3": lambda: jf.simulate(model(), [T, T], key, kind="sample", paths=3),
    "max_steps would be ignored": lambda: jf.balance(model(), max_steps=9),
    "last would be ignored": lambda: jf.reverse(discrete()).mirrored(1),
    r"noise has shape \(0, 3\)": lambda: jf.allpass(discrete()).to_backward(
        np.ones((0, 3)), [1, 1]
    ),
    "has other bounds than init": lambda: jf.fit(
        lambda a: discrete(A=a * I2), jf.Between(0.5, 0, 1), ROWS, starts=[jf.Between(0.5, -1, 1)]
    ),
    "is not fitted, and differs": lambda: jf.fit(discrete, [0.5, 1], ROWS, starts=[[0.5, 2]]),
    "different log-likelihoods": lambda: jf.fuse(
        jf.forward_filter(discrete(), ROWS), jf.backward_filter(discrete(R=2.0), ROWS)
    ),
    "between the rows too": lambda: jf.log_likelihood(
        model(Q=lambda t: (jnp.cos(2 * np.pi * t) - 0.2) * I2), record()
    ),
    "fuse takes": lambda: jf.fuse(*[jf.smooth(discrete(), ROWS)] * 2),
    "key must be": lambda: jf.simulate(discrete(), 3, 0),
    "paths must be a positive": lambda: jf.sample(discrete(), ROWS, key, paths=0),
    "row count": lambda: jf.simulate(discrete(), T, key),
    "times must be an array": lambda: jf.simulate(model(), 3, key, kind="sample"),
    "prior is diffuse, so no": lambda: jf.simulate(discrete(prior="diffuse"), 3, key),
    "start must be": lambda: jf.forward_filter(discrete(), ROWS, start=jf.Prior()),
    "not stable": lambda: jf.smooth(discrete(A=I2), ROWS),
    "A is not stable": lambda: jf.smooth(discrete(A=[[0.6, 0.8], [-0.8, 0.6]]), ROWS),
    "stationary, but A": lambda: jf.log_likelihood(model(A=[[0, 3], [-3, 0]]), record()),
    "never pin down": lambda: jf.smooth(discrete(A=I2, C=[[1, 1]], prior="diffuse"), ROWS),
    "readings never pin": lambda: jf.smooth(discrete(A=I2, prior="diffuse"), ROWS),
    "a diffuse state drives": lambda: jf.log_likelihood(
        discrete(A=[[1, 0], [1, 0.5]], prior=jf.Prior(diffuse=[True, False])), ROWS
    ),
    "noise of a sample": lambda: jf.log_likelihood(model(S=[[0.5], [0]]), record()),
    "overflows float64 near row 1": lambda: jf.log_likelihood(
        model(A=1e3 * I2, prior=jf.Prior(cov=I2)), record()
    ),
    "float64 cannot carry": lambda: jf.log_likelihood(
        discrete(A=[[1, 1], [0, 1]], prior=jf.Prior(cov=1e90 * I2)), ROWS
    ),
    r"path \[1\]: values has an exact": lambda: jf.log_likelihood(
        model(R=0), record([[[1], [1]], [[1], [2]]], [0, 0])
    ),
    "not symmetric positive": lambda: jf.smooth(
        eqx.tree_at(lambda m: m.noise["Q"], discrete(), -jnp.eye(2)), ROWS
    ),
}


@pytest.mark.parametrize("message", BAD)
def test_is_refused(message):
    with pytest.raises(ValueError, match=message):
        BAD[message]()


def test_every_way_to_mark_a_gap():
    expected = [[True], [False], [True]]
    for gappy in (
        jf.Record([1, None, 2]),
        jf.Record(np.ma.masked_equal([1, -999, 2], -999)),
        jf.Record(list(np.ma.masked_equal([[1], [-999], [2]], -999))),
        jf.Record([1, inf, 2], observed=[True, False, True]),
        jf.Record(jnp.array([1, nan, 2])),
    ):
        assert gappy.observed.tolist() == expected
        np.testing.assert_array_equal(gappy.values[:, 0], [1, nan, 2])


def test_a_record_does_not_change_with_the_arrays_it_was_made_from():
    values, times = np.ones(64), np.arange(64.0)
    made = jf.Record(values, times, kind="sample")
    values[:], times[:] = 0, 0
    assert made.values.sum() == 64
    assert made.times[-1] == 63


def test_traced_times_outside_the_record_are_not_clamped():
    ask = jax.jit(lambda at: jf.smooth(discrete(), ROWS, at=at))
    assert [bool(ask(np.array([x])).ok) for x in (1.0, 40.0, -1.0, 0.5)] == [
        True,
        True,
        False,
        False,
    ]
    assert np.isnan(ask(np.array([-1.0])).std).all()


def test_masks_are_found_at_any_depth():
    path = np.ma.masked_equal([[1.0], [-999.0]], -999)
    assert jf.Record([[path, path]]).observed[..., 0].tolist() == [[[True, False]] * 2]
    assert jf.Record([[[[1.0], [2.0]], list(path)]]).observed.sum() == 3


def test_what_is_unusual_but_valid_is_taken():
    class Labelled(np.ndarray):
        def to_numpy(self):
            return np.asarray(self)

    assert jf.Record(np.ones(3).view(Labelled), T, kind=np.array("total")).kind == ("total",)
    expected = jf.log_likelihood(discrete(), ROWS)
    rounded = jf.Record(ROWS.values, np.float32([0.1, 0.2, 0.3]))
    assert jf.log_likelihood(discrete(), rounded) == expected
    both = jf.stack_records([rounded, jf.Record([1.0, 2.0], [5, 7])])
    assert jf.log_likelihood(discrete(), both)[0] == pytest.approx(float(expected))


@pytest.mark.slow
@pytest.mark.parametrize("loss", [jf.log_likelihood, jf.HeldOut([False, False, True])])
def test_a_wild_reading_leaves_the_gradient_of_other_paths(loss):
    @jax.jit
    @jax.grad
    def slope(R, values):
        return jnp.nansum(loss(discrete(R=R), jf.Record(values[..., None])))

    good = [1.0, 0.5, 2.0]
    alone = slope(1.0, np.array([good, good])) / 2
    for wild in ([1, 1e200, 2], [1, inf, 2], [1, 0, inf]):
        assert slope(1.0, np.array([good, wild])) == pytest.approx(float(alone), rel=1e-12)
