from . import plot as plot
from . import wkb as wkb
from .exact._elasticity import elasticity as elasticity
from .exact._mte import diagnose as diagnose
from .exact._mte import log_mte as log_mte
from .exact._mte import mte as mte
from .exact._profile import log_mte_profile as log_mte_profile
from .models._base import Model as Model
from .models._base import field as field
from .models._classic import SIS as SIS
from .models._classic import Hassell as Hassell
from .models._classic import Linear as Linear
from .models._classic import Logistic as Logistic
from .models._classic import Ricker as Ricker
from .models._mean_field import FixedPoints as FixedPoints
from .models._mean_field import Regime as Regime
from .models._mean_field import drift as drift
from .models._mean_field import fixed_points as fixed_points
from .models._mean_field import mean_field as mean_field
from .models._mean_field import regime as regime
from .models._paper import Cooperative as Cooperative
from .models._paper import MateLimited as MateLimited
from .models._reactions import Reactions as Reactions
from .models._status import Status as Status

__version__: str
