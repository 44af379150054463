import numpy as np
import pytest
from matplotlib import image

from jaxfuse._cli import demo, main

FIGURES = {"sample_paths", "forward", "backward", "fused", "fuse_and_smooth"}


def test_the_even_intervals_are_the_gaps():
    edges = np.flatnonzero(np.diff(demo.IN_GAP))
    assert demo.TIMES[edges[::2]].tolist() == [1, 6, 15, 28]
    assert demo.TIMES[edges[1::2] + 1].tolist() == [3, 10, 21, 36]


@pytest.mark.slow
def test_demo_draws_five_figures_and_its_bands_hold(tmp_path, capsys):
    folder = tmp_path / "new" / "figures"
    assert main(["demo", "-o", str(folder)]) == 0
    assert {path.name for path in folder.iterdir()} == {f"{name}.png" for name in FIGURES}
    assert all(image.imread(path)[..., :3].std() > 0.05 for path in folder.iterdir())

    title, _, *lines = capsys.readouterr().out.replace("%", "").splitlines()
    assert title.startswith("1000 paths")
    rows = {line.split()[0]: np.array(line.split()[1:], float) for line in lines}
    one_sided = np.minimum(rows["forward_filter"], rows["backward_filter"])
    assert (rows["smooth"][:4] < rows["fuse"][:4]).all()
    assert (rows["fuse"][:4] < one_sided[:4]).all()
    np.testing.assert_allclose([row[4:] for row in rows.values()], 95, atol=0.7)


@pytest.mark.parametrize("inside", ["", "below"])
def test_a_file_in_place_of_the_folder_is_left_alone(tmp_path, capsys, inside):
    (file := tmp_path / "notes").write_text("mine")
    assert main(["demo", "-o", str(file / inside)]) == 1
    assert "notes" in capsys.readouterr().err and file.read_text() == "mine"
