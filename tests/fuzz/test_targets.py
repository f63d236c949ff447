"""Keeps the targets in step with the parsers, without atheris."""

import pytest

from fuzz import NAMES, opened


@pytest.mark.parametrize("name", NAMES)
def test_each_seed_is_accepted(name, tmp_path):
    with opened(name, tmp_path) as target:
        assert target.seeds
        assert [seed for seed in target.seeds if not target.feed(seed)] == []
