from .callback import Checkpoint as Checkpoint, GapCallback as GapCallback
from .features import ScaledObservation as ScaledObservation, scaling_kwargs as scaling_kwargs
from .labels import ALGORITHMS as ALGORITHMS, aids as aids
from .loading import load as load, load_normalized_env as load_normalized_env
from .training import check_training as check_training, train as train
from .vec_env import QueueingVecEnv as QueueingVecEnv
