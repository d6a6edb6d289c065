"""Pictures with salt-and-pepper noise."""

import itertools

import numpy as np
import pytest
from PIL import Image

from jaxcg import problems

Y, X = np.mgrid[:12, :15]
RAMP = (20 + 9 * X + 4 * Y).astype(np.uint8)


def test_the_objective_is_the_papers_sum():
    problem = problems.salt_and_pepper(RAMP, 0.6)
    x = np.random.default_rng(0).uniform(0, 255, problem.n)
    u, total = problem.restored(x), 0.0
    for p, step in itertools.product(np.argwhere(problem.damaged), [(0, 1), (0, -1), (1, 0), (-1, 0)]):
        if ((q := p + step) >= 0).all() and (q < u.shape).all():
            total += np.sqrt((u[*p] - u[*q]) ** 2 + 100) * (0.5 if problem.damaged[*q] else 1)
    assert problem.fun(x) == pytest.approx(total, rel=1e-12)


def test_the_filter_finds_the_noise_and_gives_a_good_start():
    problem = problems.salt_and_pepper("sample", 0.7)
    assert (problem.damaged == (problem.noisy != problem.original)).all()
    assert problem.damaged.mean() == pytest.approx(0.7, abs=0.01)
    assert (problem.noisy == 255).mean() == pytest.approx(0.35, abs=0.01)
    assert problem.psnr(problem.noisy[problem.damaged]) < 8 and problem.psnr(problem.x0) > 20


def test_a_black_region_is_not_taken_for_noise():
    picture = np.where(np.mgrid[:60, :120][1] < 60, 0, 128)
    problem = problems.salt_and_pepper(picture, 0.3)
    assert not problem.restored(problem.x0)[:, :35].any()


def test_the_seed_decides_the_noise():
    first, again, other = (problems.salt_and_pepper(RAMP, 0.5, seed).noisy for seed in (1, 1, 2))
    assert (first == again).all() and (first != other).any()


@pytest.mark.parametrize(
    ("name", "pixels"),
    [
        ("grey.pgm", RAMP),
        ("deep.png", RAMP * np.uint16(257)),
        ("float.tif", np.float32(RAMP / 255)),
        ("rgb.bmp", np.dstack([RAMP] * 3)),
    ],
)
@pytest.mark.filterwarnings("error::UserWarning")
def test_a_grey_file_has_its_levels_at_any_depth(tmp_path, name, pixels):
    Image.fromarray(pixels).save(tmp_path / name)
    np.testing.assert_allclose(problems.salt_and_pepper(tmp_path / name, 0.5).original, RAMP, atol=1e-4)


def test_colour_is_turned_to_grey_with_a_warning():
    image = Image.fromarray(np.dstack([RAMP, 255 - RAMP, RAMP // 2]))
    with pytest.warns(UserWarning, match="in colour"):
        np.testing.assert_allclose(problems.salt_and_pepper(image, 0.5).original, image.convert("L"), atol=1)


def test_a_bad_file_is_refused_by_name(tmp_path):
    Image.new("1", (3000, 3000)).save(tmp_path / "huge.png")
    Image.fromarray(RAMP).save(tmp_path / "whole.png")
    (tmp_path / "torn.png").write_bytes((tmp_path / "whole.png").read_bytes()[:50])
    (tmp_path / "text.png").write_text("hello")
    for name, message in {"huge": "too large", "torn": "damaged", "text": "damaged", "absent": "no such file"}.items():
        with pytest.raises(ValueError, match=rf"{name}\.png: .*{message}"):
            problems.salt_and_pepper(tmp_path / f"{name}.png", 0.5)


@pytest.mark.parametrize(
    ("picture", "level", "message"),
    [
        (RAMP, 70, "level"),
        (RAMP, 1e-9, "damaged no pixel"),
        (RAMP[0], 0.5, "rows and columns"),
        (RAMP * np.nan, 0.5, "between 0 and 255"),
    ],
)
def test_a_wrong_call(picture, level, message):
    with pytest.raises(ValueError, match=message):
        problems.salt_and_pepper(picture, level)
