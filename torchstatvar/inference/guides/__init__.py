"""The variational distributions that SVI fits."""

from ._draws import GuideDraws
from ._guide import DEFAULT_RANK, Guide, check_kind
from ._record import rebuild_guide
from ._start import starts_from_data
from ._widening import widen
