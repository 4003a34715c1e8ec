"""ADMM for semidefinite programs: run it fast, say why it stalls, predict it, and get it out.

The theory is Shucheng Kang and Heng Yang's, in "Local Second-Order Limit Dynamics of the Alternating
Direction Method of Multipliers for Semidefinite Programming". The public interface is this module's
`__all__`, with `limitdyn.autodiff` and `limitdyn.cvxpy`. Importing it changes no JAX setting.
"""

from . import _command as _command
from . import autodiff
from .admm.anderson import Anderson
from .admm.feedback import Feedback
from .admm.history import History
from .admm.sigma import Adaptive, Balanced, Geometric, SigmaRule
from .admm.solution import Solution
from .admm.splitting import ADMM, PDHG, SGS, Splitting, StatefulSplitting
from .admm.steps import admm_step, admm_three_step, kkt_residuals
from .base.errors import InputError, InputWarning, StorageError
from .base.status import Status
from .base.version import __version__ as __version__
from .diagnosis.diagnose import Diagnosis, diagnose
from .diagnosis.doors import reduce_face, regularity
from .formats.conic import from_cvxpy
from .formats.load import load
from .formats.sdpa import write_sdpa
from .forward.forecast import Forecast, fast_forward
from .geometry.faces import Face
from .geometry.facts import Regularity
from .problem.blocks import BlockMatrix
from .problem.degenerate import degenerate
from .problem.examples import Example, sdp1, sdp2, sdp3
from .problem.families import hamming_theta, maxcut, sum_of_squares
from .problem.origin import Variables
from .problem.scaling import Scaling
from .problem.sdp import SDP
from .proof.bounds import Bounds
from .proof.verify import verify
from .psd.derivatives import nsd_derivative, nsd_second_derivative, psd_derivative, psd_second_derivative
from .psd.projection import project_nsd, project_psd
from .psd.spectral import ScalarFunction, spectral_derivatives
from .runs.compare import compare
from .runs.comparison import Comparison
from .runs.job import run
from .runs.labelled import Sweep, load_sweep
from .runs.store import Run, load_run
from .runs.sweep import sweep
from .solving.solve import solve
from .solving.tuning import tune_sigma
from .theory.explain import Explanation, explain
from .theory.forecast import Path, limit_dynamics
from .theory.leading import LeadingDrift, leading_drift
from .theory.limit_map import Drift, limit_map
from .theory.local import step_derivatives
from .theory.point import KKTPoint
from .theory.singular import singular_points

__all__ = [
    "ADMM",
    "Adaptive",
    "Anderson",
    "Balanced",
    "BlockMatrix",
    "Bounds",
    "Comparison",
    "Diagnosis",
    "Drift",
    "Example",
    "Explanation",
    "Face",
    "Feedback",
    "Forecast",
    "Geometric",
    "History",
    "InputError",
    "InputWarning",
    "KKTPoint",
    "LeadingDrift",
    "PDHG",
    "Path",
    "Regularity",
    "Run",
    "SDP",
    "SGS",
    "ScalarFunction",
    "Scaling",
    "SigmaRule",
    "Solution",
    "Splitting",
    "StatefulSplitting",
    "Status",
    "StorageError",
    "Sweep",
    "Variables",
    "admm_step",
    "admm_three_step",
    "autodiff",
    "compare",
    "degenerate",
    "diagnose",
    "explain",
    "fast_forward",
    "from_cvxpy",
    "hamming_theta",
    "kkt_residuals",
    "leading_drift",
    "limit_dynamics",
    "limit_map",
    "load",
    "load_run",
    "load_sweep",
    "maxcut",
    "nsd_derivative",
    "nsd_second_derivative",
    "project_nsd",
    "project_psd",
    "psd_derivative",
    "psd_second_derivative",
    "reduce_face",
    "regularity",
    "run",
    "sdp1",
    "sdp2",
    "sdp3",
    "singular_points",
    "solve",
    "spectral_derivatives",
    "step_derivatives",
    "sum_of_squares",
    "sweep",
    "tune_sigma",
    "verify",
    "write_sdpa",
]
