"""Numbering the elements of a Gymnasium space from 0."""

from pilearn_gym.envs.spaces.choice import codecs_of, walked_codec
from pilearn_gym.envs.spaces.codec import Codec, Memo

__all__ = ["Codec", "Memo", "codecs_of", "walked_codec"]
