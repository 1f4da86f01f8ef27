"""The deep state-space model as users meet it."""

from ._model import DeepStateSpace
from ._saving import rebuild
