"""A record filtered in pieces gives the numbers of the whole."""

from pathlib import Path

import equinox as eqx
import numpy as np
import pandas as pd
import pytest
from problems import build, design, piece

import jaxfuse as jf


def in_pieces(p, cuts, between=lambda state: state):
    state, parts = None, []
    for start, stop in zip([0, *cuts], [*cuts, len(p["values"])], strict=True):
        parts.append(jf.forward_filter(*build(piece(p, slice(start, stop))), start=state))
        state = between(parts[-1].state)
    return parts


def assert_same(parts, whole):
    for name in ("mean", "std", "innovations", "standardised_innovations"):
        joined, expected = np.concatenate([getattr(x, name) for x in parts]), getattr(whole, name)
        pinned = np.isfinite(whole.predicted.std).all(1) if name != "std" else slice(None)
        np.testing.assert_allclose(joined[pinned], expected[pinned], atol=1e-9, err_msg=name)
    assert parts[-1].log_likelihood == pytest.approx(float(whole.log_likelihood), abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["discrete", "discrete_stacked_diffuse", "meters", "stacked"])
def test_pieces(name):
    for seed in range(6):
        p = design(name, seed, rows=12)
        p["values"][3:5, -1] = np.nan  # This gap spans two pieces.
        assert_same(in_pieces(p, [4, 8]), jf.forward_filter(*build(p)))


def test_one_row_at_a_time_through_a_file(tmp_path):
    def through_a_file(state):
        state.save(tmp_path / "state")
        return jf.FilterState.load(tmp_path / "state")

    p = design("meters", rows=12)
    assert_same(in_pieces(p, range(1, 12), through_a_file), jf.forward_filter(*build(p)))
    assert [path.name for path in tmp_path.iterdir()] == ["state"]


@pytest.mark.slow
def test_increments_go_on_from_an_empty_row_at_the_last_time():
    p = design("mixed")
    first, second = piece(p, slice(5)), piece(p, slice(4, 10))
    second["values"] = np.vstack([[np.nan] * 3, second["values"][1:]])
    rest = jf.forward_filter(*build(second), start=jf.forward_filter(*build(first)).state)
    whole = jf.forward_filter(*build(p))
    np.testing.assert_allclose(rest.mean[1:], whole.mean[5:], atol=1e-10)
    assert rest.log_likelihood == pytest.approx(float(whole.log_likelihood), abs=1e-9)


def test_a_version_1_file_still_opens():
    p = design("meters", rows=12)
    state = jf.FilterState.load(Path(__file__).with_name("filter_state_v1.npz"))
    rest = jf.forward_filter(*build(piece(p, slice(4, 8))), start=state)
    np.testing.assert_allclose(rest.mean, jf.forward_filter(*build(p)).mean[4:8], atol=1e-10)


def test_a_start_that_does_not_fit(tmp_path):
    p = design("meters", rows=12)
    state = in_pieces(p, [4, 8])[1].state
    with pytest.raises(ValueError, match="times must .* not go back"):
        jf.forward_filter(*build(piece(p, slice(4))), start=state)
    with pytest.raises(ValueError, match="start has other kinds"):
        jf.forward_filter(*build(design("mixed")), start=state)
    (tmp_path / "notes").write_text("hello")
    with pytest.raises(ValueError, match="not a saved FilterState"):
        jf.FilterState.load(tmp_path / "notes")


def test_a_damaged_file_is_refused_or_unharmed(tmp_path):
    path = tmp_path / "state"
    state = jf.FilterState.load(Path(__file__).with_name("filter_state_v1.npz"))
    state.save(path)
    whole, refused = path.read_bytes(), 0
    flipped = [whole[:k] + bytes([whole[k] ^ 0x41]) + whole[k + 1 :] for k in range(len(whole))]
    for content in flipped + [whole[:k] for k in range(0, len(whole), 50)]:
        path.write_bytes(content)
        try:
            assert eqx.tree_equal(jf.FilterState.load(path), state)
        except ValueError as error:
            refused += "not a saved FilterState" in str(error)
    assert refused > len(whole) / 2


@pytest.mark.slow
def test_pieces_of_a_table_need_one_origin():
    table = pd.Series(np.arange(12.0) % 5, pd.date_range("2024-05-01", periods=12, freq="h"))
    model = jf.ContinuousModel.from_covariances(-0.3, 1.0, 1.0, 0.5)

    def filtered(rows, start=None, **origin):
        record = jf.Record.from_pandas(table[rows], kind="sample", time_unit="h", **origin)
        return jf.forward_filter(model, record, start=start)

    state = filtered(slice(6)).state
    with pytest.raises(ValueError, match="same origin"):
        filtered(slice(6, 12), state)
    rest = filtered(slice(6, 12), state, origin=table.index[0])
    np.testing.assert_allclose(rest.mean, filtered(slice(12)).mean[6:], atol=1e-12)


def test_pieces_of_a_table_must_follow_on(tmp_path):
    days = pd.date_range("2024-05-01", periods=12)
    table = pd.DataFrame({"a": np.arange(12.0), "b": 1.0}, days)
    model = jf.DiscreteModel.from_covariances(0.5, 1.0, [[1], [2]], np.eye(2))
    jf.forward_filter(model, jf.Record.from_pandas(table[:4])).state.save(tmp_path / "state")
    state = jf.FilterState.load(tmp_path / "state")
    for wrong in (table[3:7], table[5:9], table[["b", "a"]][4:8]):
        with pytest.raises(ValueError, match="cannot follow start"):
            jf.forward_filter(model, jf.Record.from_pandas(wrong), start=state)
    assert jf.forward_filter(model, jf.Record.from_pandas(table[4:8]), start=state).ok
    with pytest.raises(ValueError, match=r"records\[1\] has another time_unit"):
        jf.stack_records([jf.Record.from_pandas(table, kind="total", time_unit=u) for u in "hD"])


def test_a_later_piece_needs_no_prior():
    p = {"A": np.array([0.5, 0.5, 1.1, 0.5, 0.5, 0.5])[:, None, None], "values": np.ones((6, 1))}
    p |= dict.fromkeys("QCR", np.eye(1))
    assert_same(in_pieces(p, [3]), jf.forward_filter(*build(p)))
