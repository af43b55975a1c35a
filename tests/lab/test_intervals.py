"""A meter's class covers its current transformers."""

import numpy as np

from tests.lab.outside.intervals import errors_in_sigmas


def test_class_1_current_transformers_stay_within_the_intervals(tmp_path):
    assert np.abs(errors_in_sigmas(tmp_path, 9, ct_class=1, share=0.6, declared_class=1)).max() < 1.96


def test_a_class_that_is_declared_too_fine_shows_as_a_miss(tmp_path):
    assert np.abs(errors_in_sigmas(tmp_path, 9, ct_class=1, share=0.6, declared_class=0.05)).max() > 4
