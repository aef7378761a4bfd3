# The public names. lazy_loader reads this file too, and imports each on first use.

from . import adapters as adapters
from . import plots as plots
from . import systems as systems  # type: ignore[attr-defined]  # its source is not in this folder
from .compiled.kernels import kernel as kernel
from .errors import RunError as RunError
from .errors import SparsefrError as SparsefrError
from .errors import Stopped as Stopped
from .errors import UsageError as UsageError
from .estimators.result import Result as Result
from .job.results import load as load
from .parallel.halo import Halo as Halo
from .parallel.launch import ensemble_comm as ensemble_comm
from .parallel.solver_objects import petsc_vector as petsc_vector
from .statistics.estimate import Estimate as Estimate
from .stepping.runge_kutta import RungeKutta as RungeKutta
from .stepping.segment import Segment as Segment
from .stepping.system import Hints as Hints
from .stepping.system import System as System
from .tools.checking import check as check
from .tools.merging import merge as merge
from .tools.paths import path_perturbation as path_perturbation
from .tools.planning import plan as plan
from .tools.response import linear_response as linear_response
from .tools.spectrum import lyapunov as lyapunov
from .tools.sweeping import sweep as sweep

__version__: str
