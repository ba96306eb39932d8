"""What training changes between an actor-critic's rollout and its update."""

from typing import Any

from stable_baselines3.common.callbacks import BaseCallback

from agents.rewards import TrainingVecEnv
from agents.settings import Settings

_FORGOTTEN = 0.1  # of the critic's values, in each target


class UpdateAdjuster(BaseCallback):
    """Lowers the entropy bonus, and keeps remote states from drowning the usual ones in noise."""

    model: Any

    def __init__(self, env: TrainingVecEnv, settings: Settings) -> None:
        super().__init__()
        self._env, self._settings = env, settings

    def _on_step(self) -> bool:
        return True

    def _on_rollout_end(self) -> None:
        settings, buffer = self._settings, self.model.rollout_buffer
        if "ent_coef" in settings.keywords:
            done = self.num_timesteps / self.model._total_timesteps
            self.model.ent_coef = settings.keywords["ent_coef"] * settings.entropy_decay**done
        if settings.fit_potential:
            # The potential holds what lies far ahead. There the critic would only gather noise.
            buffer.returns -= _FORGOTTEN * buffer.values
        if settings.long_queue_share:
            # A factor per state leaves each state's best action, and the critic's aim, as they are.
            remoteness = self._env.remoteness(buffer.observations).astype("float32")
            buffer.advantages /= remoteness**2
            buffer.returns = buffer.values + (buffer.returns - buffer.values) / remoteness**3

    def _on_training_end(self) -> None:
        if "ent_coef" in self._settings.keywords:
            self.model.ent_coef = self._settings.keywords["ent_coef"]
