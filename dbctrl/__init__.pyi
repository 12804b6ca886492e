# The public interface. `__init__.py` loads each of these names on first use.
from . import geometry as geometry
from .controllers.laws import LinearLaw as LinearLaw
from .controllers.laws import state_agnostic as state_agnostic
from .deploy.onnx_step import export_policy as export_policy
from .errors import DbctrlWarning as DbctrlWarning
from .errors import InputError as InputError
from .evaluation.comparison import Comparison as Comparison
from .evaluation.comparison import evaluate as evaluate
from .evaluation.scores import Score as Score
from .evaluation.scores import score as score
from .inference.fit import Fit as Fit
from .inference.fit import fit as fit
from .loop.controller import Controller as Controller
from .loop.replay import replay as replay
from .loop.run import Run as Run
from .loop.simulate import simulate as simulate
from .model.channel import Channel as Channel
from .model.operators import annihilation as annihilation
from .model.operators import pauli as pauli
from .model.operators import pauli_strings as pauli_strings
from .model.operators import tensor as tensor
from .model.system import System as System
from .records.reading import Records as Records
from .records.reading import read_records as read_records
from .solvers.averages import average_states as average_states
from .solvers.averages import stationary_state as stationary_state
from .solvers.continuous import FeedbackSDE as FeedbackSDE
from .solvers.sde import MonitoredSDE as MonitoredSDE
from .storage.policy_file import load_policy as load_policy
from .storage.policy_file import save_policy as save_policy
from .tasks.language.files import load_task as load_task
from .tasks.task import Task as Task
from .training.train import train as train

__version__: str
