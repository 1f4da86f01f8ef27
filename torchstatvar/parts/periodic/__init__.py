"""``periods=``: modes around a seasonal mean, alone or added to a VAR."""

from ._law import PeriodicLaw
from ._models import PeriodicModes, PeriodicVAR
