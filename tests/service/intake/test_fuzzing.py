import pytest
from hypothesis import given, settings, strategies as st

from tests.service.intake.fuzzing import PARSERS
from tests.service.intake.inputs import seeded


@pytest.mark.parametrize("parser", PARSERS)
@settings(seeded, max_examples=250)
@given(st.data())
def test_any_input_gives_observations_or_a_refusal(parser, data):
    inputs, check = PARSERS[parser]
    check(data.draw(inputs))
