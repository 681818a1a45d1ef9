import pytest

import jimg
from tests.made_line import made_line


@pytest.mark.slow
def test_descent_through_the_extraction_flattens_the_gathers():
    learned = jimg.learn_weight(jimg.plan_job(made_line()), iterations=3)
    assert learned.history.min() < learned.history[0]
    assert learned.weight != jimg.PathWeight()
