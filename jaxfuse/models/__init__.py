"""Ready-made models of one channel. They add with `+`, and fit in a line.

A parameter given as a number is held there. One given as `Positive(x)` or `Between(x, low, high)`
starts there, and the others start from the data.

>>> from jaxfuse import models
>>> structure = models.Level() + models.Seasonal(24.0, harmonics=2, sigma=0.0) + models.Noise()
>>> structure({"level": {"sigma": 0.1}, "noise": {"sigma": 2.0}}).states
5
"""

from jaxfuse.models._arma import ARMA as ARMA
from jaxfuse.models._arma import CARMA as CARMA
from jaxfuse.models._component import Signal as Signal
from jaxfuse.models._component import Structure as Structure
from jaxfuse.models._stationary import Matern32 as Matern32
from jaxfuse.models._stationary import Matern52 as Matern52
from jaxfuse.models._stationary import OrnsteinUhlenbeck as OrnsteinUhlenbeck
from jaxfuse.models._stationary import Oscillator as Oscillator
from jaxfuse.models._stationary import PaperExample as PaperExample
from jaxfuse.models._structural import Constant as Constant
from jaxfuse.models._structural import Level as Level
from jaxfuse.models._structural import Noise as Noise
from jaxfuse.models._structural import Seasonal as Seasonal
from jaxfuse.models._structural import Trend as Trend
