import logging
from pathlib import Path

from pydantic import NonNegativeFloat, PositiveFloat

from neurofm.config.settings import Seconds, checked
from neurofm.workflows.arguments import Names

log = logging.getLogger(__name__)


@checked
def stream(
    model: str | Path,
    *,
    source: str,
    task: str | None = None,
    name: str = "neurofm",
    step: Seconds = 0.25,
    calibrate: NonNegativeFloat = 30,
    channels: Names | None = None,
    bads: Names | None = None,
    keep_faults: bool = False,
    unit: str | None = None,
    mains: PositiveFloat | None = None,
    seconds: PositiveFloat | None = None,
    timeout: PositiveFloat = 60,
    device: str = "auto",
    trust_code: bool = False,
) -> int:
    """Decode a Lab Streaming Layer stream, and publish the classes' probabilities as another.

    A second stream, NAME-quality, has each window's quality, and the reason if it has no answer.

    Args:
        model: anycap-v1, or a folder that finetune or labelled pretraining wrote.
        source: The name of the EEG stream.
        task: Which of the model's heads, if it has several. By default, the first.
        name: The name of the stream to publish.
        step: Seconds between predictions.
        calibrate: The first seconds of signal, which a model that aligns sessions adapts to before
            it predicts. With 0, it keeps its training data's statistics.
        channels: The source's channels in order, if it does not name them.
        bads: Channels to estimate from the others, rather than read.
        keep_faults: Find no bad channel, and answer for every window.
        unit: The source's unit. By default, what it says, or else microvolts.
        mains: The mains frequency in Hz, for a recipe with a notch.
        seconds: Stop after this much signal. By default, it runs until it is interrupted.
        timeout: The seconds to wait for the source, at first and whenever it is lost.
        device: For a network: cpu, cuda, cuda:NUMBER or mps. auto is CUDA if there is a GPU.
        trust_code: Follow import paths in the model.

    Returns:
        How many predictions it published.

    Example:
        >>> neurofm.stream("runs/conv", source="MyAmplifier", seconds=60)  # doctest: +SKIP
    """
    from neurofm.estimators.factory import load_estimator
    from neurofm.inference.live import LiveDecoder
    from neurofm.inference.loading import saved_classifier
    from neurofm.inference.lsl import Relay, Source
    from neurofm.parallel import one_blas_thread

    estimator = load_estimator(saved_classifier(model, trust_code, task, causal=True), device)
    live = LiveDecoder(estimator, step, calibrate, keep_faults=keep_faults)
    relay = Relay(live, Source(source, channels, unit, mains, timeout, bads or ()), name)
    if estimator.input.task.kind.is_evoked:
        log.warning("No markers are read. Take the output whose stamp ends a stimulus's window.")
    log.info("Publishing as %s, and waiting for %s.", name, source)
    with one_blas_thread():
        relay.run(seconds)
    return relay.n_published
