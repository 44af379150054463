"""`identify`, against plants whose truth is known and against SciPy's simulations."""

import functools
import pickle
import runpy
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt
from scipy import linalg, optimize, signal

import jaxfuse as jf
from jaxfuse._identify.even import Cells
from jaxfuse._identify.subspace import Subspace, with_gaps_drawn

A = np.array([[0.8, 0.4], [-0.4, 0.8]])
Bu, C = np.array([[1.0], [0.3]]), np.array([[1.0, 0.0], [0.5, -1.0]])
POLES, ROWS = np.array([0.8 - 0.4j, 0.8 + 0.4j]), 500


def draw(seed=0, rows=ROWS, Du=0.0, A=A):
    """Outputs with 30% hidden, and inputs. Both have means."""
    rng = np.random.default_rng(seed)
    u, w, v = rng.normal(size=(rows, 1)), *0.2 * rng.normal(size=(2, rows, 2))
    y = signal.dlsim((A, np.c_[Bu, np.eye(2)], C, np.zeros((2, 3)), 1), np.c_[u, w])[1] + v + Du * u
    return np.where(rng.random(y.shape) < 0.3, np.nan, y + [10, -3]), u + 2


def true_response(frequencies):
    return C @ np.linalg.inv(np.exp(1j * frequencies)[:, None, None] * np.eye(2) - A) @ Bu


@functools.cache
def found_once():
    y, u = draw()
    return jf.identify(jf.Record(y, inputs=u), order=2)


def test_drawing_the_gaps_beats_interpolating_them():
    y, u = draw(rows=2000)
    cells, rows = Cells(y - np.nanmean(y, 0), u - 2, np.arange(2000), 1.0), np.arange(2000)
    lines = [np.interp(rows, rows[np.isfinite(c)], c[np.isfinite(c)]) for c in cells.outputs.T]
    errors = []
    for filled in (with_gaps_drawn(cells, 6), cells._replace(outputs=np.transpose(lines))):
        found = Subspace(filled, 6).realise(2)
        errors.append(np.abs(found.C @ found.G[:, 1:] - C @ Bu).max())
    assert errors[0] < 0.03 and errors[1] > 0.1


@pytest.mark.slow
def test_the_model_is_near_the_truth_and_balanced():
    found = found_once()
    model = found.model
    assert found.converged and found.balanced and not found.notes
    np.testing.assert_allclose(np.sort_complex(found.poles), POLES, atol=0.02)
    np.testing.assert_allclose(model.A @ model.A.T + model.Q, np.eye(2), atol=1e-9)
    assert not np.any(model.Du) and not np.any(model.S)
    assert found.log_likelihood == pytest.approx(float(jf.log_likelihood(model, found.record)))

    frequencies = np.array([0.01, 0.46, 3.0])
    response = found.frequency_response(frequencies)
    z = np.exp(1j * frequencies)[:, None, None]
    own = np.asarray(model.C) @ np.linalg.inv(z * np.eye(2) - np.asarray(model.A))
    np.testing.assert_allclose(response.value, own @ np.asarray(model.Bu), rtol=1e-9)
    error = np.log(response.value / true_response(frequencies))
    assert (np.abs(error.real) < 3 * response.log_gain_std).all()


@pytest.mark.slow
def test_units_play_no_part():
    y, u = draw()
    units, plain = np.array([1e6, 1e-5]), found_once()
    found = jf.identify(jf.Record(y * units + [1e9, 0], inputs=1e-4 * u - 1), order=2)
    shift = np.isfinite(y).sum(0) @ np.log(units)
    assert found.log_likelihood == pytest.approx(plain.log_likelihood - shift, abs=1e-3)
    np.testing.assert_allclose(found.model.A, plain.model.A, atol=1e-4)
    assert float(jf.log_likelihood(found.model, found.record)) == pytest.approx(
        found.log_likelihood
    )


@pytest.mark.slow
@pytest.mark.parametrize("focus", ["prediction", "simulation"])
def test_the_band_has_the_size_of_the_errors(focus):
    frequencies, scores = np.array([0.05, 0.46, 2.0]), []
    for seed in range(6):
        y, u = draw(seed)
        response = jf.identify(jf.Record(y, inputs=u), 2, focus).frequency_response(frequencies)
        error = np.log(response.value / true_response(frequencies))
        scores += [error.real / response.log_gain_std, error.imag / response.phase_std]
    assert 0.65 < np.sqrt(np.mean(np.square(scores))) < 1.45


@pytest.mark.slow
def test_simulation_focus_reaches_the_least_squares():
    y, u = draw(Du=0.5)
    found = jf.identify(jf.Record(y, inputs=u), 2, "simulation")
    model, seen = found.model, np.isfinite(y)

    def errors(numbers):
        system = numbers[:16].reshape(4, 4)
        blocks = system[:2, :2], system[:2, 2:], system[2:, :2], system[2:, 2:]
        outputs = signal.dlsim((*blocks, 1), np.c_[np.ones(ROWS), u], x0=numbers[16:])[1]
        return ((y - outputs) / np.nanstd(y, 0))[seen]

    top = np.c_[model.A, model.state_offset, model.Bu]
    start = np.r_[np.r_[top, np.c_[model.C, model.output_offset, model.Du]].ravel(), 0, 0]
    best = optimize.least_squares(errors, start, x_scale="jac", max_nfev=8)
    ours = np.nansum(((found.measured - found.modelled) / np.nanstd(y, 0)) ** 2)
    assert found.converged and ours == pytest.approx(2 * best.cost, rel=1e-3)
    np.testing.assert_allclose(model.Du, 0.5, atol=0.15)
    assert (np.asarray(jf.diagnose(model, found.record).ljung_box.p_value) > 1e-3).all()


@pytest.mark.slow
def test_the_order_is_chosen_from_many_runs_of_unequal_length():
    runs = [draw(seed, 40 + seed) for seed in range(12)]
    record = jf.stack_records([jf.Record(y, inputs=u) for y, u in runs])
    found = jf.identify(record, max_order=4)
    assert found.order == found.evidence.best == 2 and found.evidence.order.tolist() == [1, 2, 3, 4]
    np.testing.assert_allclose(np.sort_complex(found.poles), POLES, atol=0.03)
    with pytest.warns(UserWarning, match="order is 4, which the data cannot support: order 2"):
        jf.identify(record, order=4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mean", "std"), [([8, -5], [0, 0]), ([0, 0], [3, 0])], ids=["same", "line"]
)
def test_short_runs_that_start_alike_need_no_more_states(mean, std):
    rng, system = np.random.default_rng(0), (A, np.eye(2), C, np.zeros((2, 2)), 1)
    w, v = 0.2 * rng.normal(size=(2, 40, 40, 2))
    y = np.array([signal.dlsim(system, one, x0=rng.normal(mean, std))[1] for one in w]) + v + 10
    record = jf.Record(y, observed=rng.random(y.shape) > 0.3)
    found = jf.identify(record, max_order=4)
    model = found.model
    assert found.order == 2 and found.converged
    np.testing.assert_allclose(np.sort_complex(found.poles), POLES, atol=0.02)
    first = model.C @ model.prior.mean + model.output_offset
    np.testing.assert_allclose(first, C @ mean + 10, atol=0.2 + max(std) / 3)
    assert found.log_likelihood == pytest.approx(float(jf.log_likelihood(model, record).sum()))


@pytest.mark.slow
def test_stability_is_kept_unless_it_is_given_up():
    y, u = draw(A=1.005 * A / abs(POLES[0]))
    kept, free = (jf.identify(jf.Record(y, inputs=u), 2, stable=flag) for flag in (True, False))
    assert np.abs(kept.poles).max() < 1 and any("stable=False" in note for note in kept.notes)
    np.testing.assert_allclose(np.abs(free.poles), 1.005, atol=0.002)
    assert not free.balanced and free.log_likelihood > kept.log_likelihood


@pytest.mark.slow
def test_totals_at_uneven_times_give_a_continuous_model():
    rng = np.random.default_rng(0)
    F = np.array([[0.0, 1.0], [-1.0, -0.4]]) / 60
    truth = jf.ContinuousModel(F, [[0, 0], [0.3, 0]], [[1, 0]], [[0, 3]], output_offset=[20.0])
    times = rng.uniform(10, 50, 1200).cumsum()
    values = jf.simulate(truth, times, jax.random.key(0), kind="total")[1].values
    record = jf.Record(values, times, kind="total", observed=rng.random((1200, 1)) > 0.3)
    found = jf.identify(record, order=2)
    model = found.model
    np.testing.assert_allclose(np.sort_complex(found.poles), np.sort(linalg.eigvals(F)), rtol=0.1)
    np.testing.assert_allclose(model.A + model.A.T + model.Q, 0, atol=1e-10)
    assert found.converged and model.prior == "stationary"
    assert found.log_likelihood == pytest.approx(float(jf.log_likelihood(model, record)))
    assert 0 < found.log_likelihood - float(jf.log_likelihood(truth, record)) < 12

    frequency = np.array([1 / 60])
    response = found.frequency_response(frequency)
    own, true = (np.linalg.norm(np.asarray(m.transfer(1j * frequency))) for m in (model, truth))
    assert abs(response.value.item()) == pytest.approx(own, rel=1e-6)
    assert abs(np.log(own / true)) < 3 * response.log_gain_std.item()


@pytest.mark.slow
def test_summary_plot_and_pickle():
    y, u = draw()
    table = pd.DataFrame({"$a_$": y[:, 0], "level": y[:, 1], "valve": u[:, 0]})
    found = jf.identify(jf.Record.from_pandas(table, inputs="valve"), order=2)
    assert "discrete model of order 2" in found.summary() and "level " in found.summary()
    assert (found.fit_percent > 60).all()
    figure = found.plot()
    figure.canvas.draw()
    lines = {line.get_label(): line for ax in figure.axes for line in ax.lines}
    np.testing.assert_allclose(lines["poles"].get_ydata(), found.poles.imag)
    np.testing.assert_allclose(lines["measured"].get_ydata(), y[:, 1])
    np.testing.assert_allclose(lines["simulated"].get_ydata(), found.modelled[:, 1])
    plt.close(figure)
    assert pickle.loads(pickle.dumps(found)).summary() == found.summary()


ROW = np.arange(900)
WHITE = np.random.default_rng(1).normal(size=(2, 900))


def driven_by(inputs, disturbance=0.0):
    """A record, and the plant's true response at some frequencies."""
    u, at = np.reshape(inputs, (900, -1)), np.array([0.02, 0.1, 0.45, 0.6, 1.5])
    tops, bottom = [[0, 0.5, 0.2], [0, -0.3, 0.6]][: u.shape[1]], [1, -1.1, 0.45]
    y = sum(signal.lfilter(top, bottom, x) for top, x in zip(tops, u.T, strict=True)) + disturbance
    y += 0.05 * np.random.default_rng(0).normal(size=900)
    true = np.transpose([signal.freqz(top, bottom, at)[1] for top in tops])
    return jf.Record(y[300:], inputs=u[300:]), at, true


@pytest.mark.parametrize(
    ("inputs", "note"),
    [
        (4 * np.sin(0.25 * ROW), "input 0 does not excite the plant at 100%"),
        (1.0 * (ROW > 600), "too little power"),
        (np.c_[WHITE[0], np.roll(WHITE[0], 1)], "moves together with other inputs"),
        (np.c_[WHITE[0], WHITE[0] + 0.3 * WHITE[1]], None),
    ],
    ids=["sine", "step", "delayed copy", "correlated"],
)
def test_a_poor_input_is_named_and_the_band_still_holds_the_truth(inputs, note):
    record, at, true = driven_by(inputs)
    found = jf.identify(record, max_order=2)
    response, said = found.frequency_response(at), [n for n in found.notes if "input" in n]
    assert (
        np.abs(np.log(np.abs(response.value[:, 0] / true))) < 3 * response.log_gain_std[:, 0]
    ).all()
    assert note in said[0] if note else not said and response.log_gain_std.max() < 0.05


def test_an_input_that_is_all_but_constant_is_named():
    found = jf.identify(driven_by(5 + 1e-6 * WHITE[0])[0], order=1)
    assert any("input 0 has no effect" in note for note in found.notes)
    assert found.frequency_response().log_gain_std.min() > 0.25


@pytest.mark.slow
def test_a_drift_does_not_bend_the_simulated_response():
    record, at, true = driven_by(WHITE[0], 3 * np.sin(ROW / 150))
    response = jf.identify(record, 2, "simulation").frequency_response(at)
    # The drift exceeds the input's effect, and plain least squares misses the gains by 25 to 50%.
    error = np.abs(np.log(response.value[:, 0] / true))
    assert (error < 0.1).all() and (error < 2 * response.log_gain_std[:, 0]).all()


PLANTS = Path(__file__).parents[3] / "shared" / "plants"


@pytest.mark.slow
@pytest.mark.skipif(not PLANTS.exists(), reason="needs the plants in ../shared")
def test_the_evaporator_is_simulated_as_well_as_by_n4sid():
    plants = runpy.run_path(str(PLANTS / "plants.py"))
    assert plants["real"]("evaporator", 3) > plants["PLANTS"]["evaporator"][1]


Y, U = draw()
METER = {"times": np.arange(ROWS) / 2, "kind": ["sample", "total"]}


@pytest.mark.parametrize(
    ("values", "record", "options", "message"),
    [
        (Y[:15], {"inputs": U[:15]}, {}, "too few rows"),
        (Y[:1], {}, {}, "too few rows"),
        (np.nan * Y, {}, {}, "too few rows"),
        (Y.reshape(-1, 2, 2), {}, {}, "too few rows in a run"),
        (Y, {"inputs": np.c_[U, 0 * U + 3]}, {}, "input 1 never moves"),
        (Y, {"inputs": np.c_[U, 1 - 2 * U]}, {}, "input 1 duplicates input 0"),
        (np.c_[Y, np.nan * U], {}, {}, "channel y2 is dead: it has no readings"),
        (np.c_[Y, 0 * U + 0.1], {}, {}, "channel y2 is dead: it is constant"),
        (np.c_[Y[:, 0], 0.1 * np.arange(ROWS)], METER, {}, "channel y1 is dead"),
        (np.c_[Y, np.where(U > 4.5, U, np.nan)], {}, {}, "channel y2 has too few readings"),
        (np.c_[Y, 1.8 * Y[:, 0] + 32], {}, {}, "channel y2 duplicates channel y0:"),
        (np.c_[Y, Y.sum(1)], {}, {}, "y2 duplicates channel y0 and channel y1"),
        (np.c_[Y, U], {"inputs": U}, {}, "channel y2 duplicates input 0"),
        (Y[:100], {}, {"order": 30}, "order is 30, which the data cannot support"),
        (Y, {}, {"order": 0}, "order must be"),
        (Y, {}, {"focus": "fit"}, "focus must be"),
        (Y, {}, {"focus": "simulation"}, "no inputs"),
        (Y, {"times": np.arange(ROWS) ** 2}, {}, "kind"),
        (Y, {"kind": "sample"}, {}, "times is needed"),
        (Y, {"times": np.zeros(ROWS), "kind": "sample"}, {}, "times never advances"),
        (Y, {"inputs": U, "hold": "linear"}, {}, "hold has no meaning"),
    ],
)
def test_identify_refuses(values, record, options, message):
    with pytest.raises(ValueError, match=message):
        jf.identify(jf.Record(values, **record), **options)


def test_a_traced_record_is_refused():
    with pytest.raises(ValueError, match="outside jit"):
        jax.jit(lambda values: jf.identify(jf.Record(values)).order)(Y)
