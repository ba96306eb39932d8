from . import wrappers as wrappers
from .checker import ModelCheck as ModelCheck, check_model as check_model
from .description import (
    Averages as Averages,
    Clock as Clock,
    Component as Component,
    Description as Description,
    Event as Event,
    Parameters as Parameters,
    Simulated as Simulated,
    State as State,
    Station as Station,
    Tag as Tag,
    label as label,
)
from .diagram import Diagram as Diagram, Place as Place, Route as Route
from .drawing.picture import Drawing as Drawing, draw as draw
from .env import QueueingEnv as QueueingEnv
from .errors import InputError as InputError
from .families.buffer_sizing import BufferSizing as BufferSizing
from .families.call_center_loss import CallCenterLoss as CallCenterLoss
from .families.call_center_queue import CallCenterQueue as CallCenterQueue
from .families.network_scheduling import NetworkScheduling as NetworkScheduling
from .families.parallel_routing import ParallelRouting as ParallelRouting
from .families.polling import Polling as Polling
from .families.service_rate_control import ServiceRateControl as ServiceRateControl
from .model import Model as Model, OpenModel as OpenModel
from .random_instances import random_instance as random_instance
from .registry import (
    env_ids as env_ids,
    make_model as make_model,
    model_class as model_class,
    register as register,
)
from .service_times import Coxian as Coxian, to_coxian as to_coxian
from .vector import QueueingVectorEnv as QueueingVectorEnv

__version__: str
