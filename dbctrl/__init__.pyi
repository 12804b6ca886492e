# The public interface. `__init__.py` loads each of these names on first use.
from . import geometry as geometry
from .control.laws import LinearLaw as LinearLaw
from .control.laws import state_agnostic as state_agnostic
from .dynamics.averages import average_states as average_states
from .dynamics.averages import stationary_state as stationary_state
from .dynamics.continuous import FeedbackSDE as FeedbackSDE
from .dynamics.controller import Controller as Controller
from .dynamics.replay import replay as replay
from .dynamics.run import Run as Run
from .dynamics.sde import MonitoredSDE as MonitoredSDE
from .dynamics.simulate import simulate as simulate
from .errors import DbctrlWarning as DbctrlWarning
from .errors import InputError as InputError
from .evaluation.comparison import Comparison as Comparison
from .evaluation.comparison import evaluate as evaluate
from .evaluation.fit import Fit as Fit
from .evaluation.fit import fit as fit
from .evaluation.scores import Score as Score
from .evaluation.scores import score as score
from .io.export import export_policy as export_policy
from .io.policy_file import load_policy as load_policy
from .io.policy_file import save_policy as save_policy
from .io.records import Records as Records
from .io.records import read_records as read_records
from .quantum.operators import annihilation as annihilation
from .quantum.operators import pauli as pauli
from .quantum.operators import pauli_strings as pauli_strings
from .quantum.operators import tensor as tensor
from .quantum.system import Channel as Channel
from .quantum.system import System as System
from .tasks.files import load_task as load_task
from .tasks.task import Task as Task
from .training.train import train as train

__version__: str
