"""A quick, seeded share of the census in docs/accuracy.md."""

import manufactured
import pytest

SEEDS = range(36)


@pytest.mark.parametrize("seed", SEEDS)
def test_no_silent_miss(seed):
    verdict, least, _ = manufactured.outcome(seed)
    assert verdict == "met"
    assert least >= 1, "an error estimate is below the true error"


def test_the_seeds_cover_every_kind():
    drawn = " ".join(manufactured.draw(seed)[2] for seed in SEEDS)
    forms = ("standard", "divergence", "fokker-planck")
    for word in (
        *manufactured.KINDS,
        *manufactured.CONDITIONS,
        *forms,
        "varying",
        "terminal",
        "gradient",
    ):
        assert word in drawn
