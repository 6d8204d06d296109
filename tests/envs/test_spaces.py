"""Any nesting of spaces is numbered one to one, and the numbering survives a file."""

import json

import numpy as np
from gymnasium import spaces
from gymnasium.utils.env_checker import data_equivalence
from gymnasium.vector.utils import concatenate, create_empty_array
from hypothesis import given
from hypothesis import strategies as st

from pilearn_gym.envs.spaces import Codec

SMALL, LOW = st.integers(1, 3), st.integers(-2, 2)
DTYPES = st.sampled_from([np.int8, np.int32, np.int64])
SHAPES = st.sampled_from([(1,), (2,), (1, 2)])
FINITE = st.one_of(
    st.builds(spaces.Discrete, SMALL, start=LOW),
    st.builds(spaces.MultiDiscrete, st.lists(SMALL, min_size=1, max_size=2), DTYPES),
    st.builds(spaces.MultiBinary, SHAPES),
    st.builds(spaces.Box, st.integers(-1, 0), st.integers(0, 1), SHAPES, DTYPES),
)
VAST = st.one_of(
    st.builds(spaces.Box, st.just(0), st.just(255), st.just((4, 4, 3)), st.just(np.uint8)),
    st.builds(spaces.Box, st.just(-np.inf), st.just(np.inf), SHAPES),
    st.builds(spaces.Text, SMALL),
)


def nested(leaves):
    def nest(parts):
        some = st.lists(parts, min_size=1, max_size=3)
        keyed = some.map(lambda items: spaces.Dict(list(zip("zam", items, strict=False))))
        return some.map(spaces.Tuple) | keyed

    return st.recursive(leaves, nest, max_leaves=4)


def through_a_file(codec):
    header, arrays = codec.dump()
    assert not any(array.dtype.hasobject for array in arrays.values())
    return Codec.restore(json.loads(json.dumps(header)), arrays)


@given(nested(FINITE | VAST))
def test_observations_share_a_number_only_if_they_are_equal(space):
    space.seed(0)
    seen, codec = [space.sample() for _ in range(8)], Codec.of(space, "observation")
    numbers = list(map(codec.quick_encoder(), seen))
    restored = through_a_file(codec)
    for element, number in zip(seen, numbers, strict=True):
        assert [data_equivalence(element, x, exact=True) for x in seen] == [
            n == number for n in numbers
        ]
        assert restored.encode_one(element) == restored.encode_one(codec.decode(number)) == number
    batch = concatenate(space, seen, create_empty_array(space, len(seen)))
    assert restored.encode(batch).tolist() == numbers


@given(nested(FINITE), st.integers(0, 10**6))
def test_every_action_is_an_element_of_its_space(space, pick):
    codec = through_a_file(Codec.of(space, "action"))
    number = pick % codec.size
    for action in (codec.decode(number), codec.quick_decoder()(number)):
        assert action in space
        assert codec.encode_one(action) == number
