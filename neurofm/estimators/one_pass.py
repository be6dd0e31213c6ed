"""A network that reads the training trials, and gives a decoder with no gradient step."""

from typing import Any

from neurofm.checkpoints.loading import load_weights
from neurofm.devices import choose_device
from neurofm.estimators.base import without_held_out
from neurofm.estimators.neural import NeuralEstimator
from neurofm.signal import Array
from neurofm.signal.trial_info import Signals, TrialOrigins


class OnePassEstimator(NeuralEstimator):
    """Its model's backbone is a `Decoder`, which fits itself."""

    def _fit(self, X: Signals, y: Array, origins: TrialOrigins) -> None:
        if self._checkpoint:
            network = [name for name in self.model.body_names() if ".paths." in name]
            load_weights(self.model, self._checkpoint, network)
        X, y, _ = without_held_out(X, y, origins)
        self._decoder().fit(X, y)

    def _adapt(self, X: Signals) -> None:
        if self.config.alignment.noise:
            self._decoder().adapt(X)

    def _decoder(self) -> Any:
        return self.model.to(choose_device(self.trainer.device, or_cpu=True)).eval().backbone
