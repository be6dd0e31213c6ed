"""Nine classical pipelines run together, against the same ones in MOABB's own evaluation.

Within-session on PhysioNet's S001, from the EDF files to the scores, with one BLAS thread. Ours
also writes shards, every prediction and the report. `--models ts-el` times that one apart.
"""

import argparse
import os
import sys
import tempfile
import warnings
from pathlib import Path

from harness import DATA, in_turn, report

import neurofm
from neurofm.parallel import one_blas_thread

MODELS = "logvar-lda,logvar-svm,csp-lda,csp-shlda,csp-svm,mdm,fgmdm,ts-lr,ts-svm"


def main():
    sys.modules["codecarbon"] = None  # or MOABB would also pay for measuring its energy
    from moabb.datasets import PhysionetMI
    from moabb.evaluations import WithinSessionEvaluation
    from moabb.paradigms import LeftRightImagery

    from tests import reference

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", default=MODELS)
    names, scores = parser.parse_args().models.split(","), {}

    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings(action="ignore"):
        os.environ.update(
            dict.fromkeys(("MNE_DATA", "MNE_DATASETS_EEGBCI_PATH", "_MNE_FAKE_HOME_DIR"), scratch)
        )
        reference.fill_moabb_cache(DATA, Path(scratch))

        def ours():
            out = Path(tempfile.mkdtemp(dir=scratch))
            shards = neurofm.prepare("moabb:PhysionetMI", subjects="1", out=out / "shards")
            found = neurofm.benchmark(
                models=names,
                data=shards,
                task="left-right",
                protocol="within-session",
                no_controls=True,
                out=out,
            )
            scores["ours"] = found.set_index("model")["score"]

        def theirs():
            pipelines = {name: reference.pipeline(name) for name in names}
            setting = WithinSessionEvaluation, LeftRightImagery(), PhysionetMI(subjects=[1])
            with one_blas_thread():
                found = reference.evaluate(*setting, pipelines, scratch, reference.GRIDS)
            scores["theirs"] = found.set_index("pipeline")["score"]

        in_turn(1, theirs=theirs, ours=ours)  # to warm both
        seconds = in_turn(2, theirs=theirs, ours=ours)
    difference = (scores["ours"] - scores["theirs"]).abs()
    assert difference.max() < 1e-6, difference
    report(
        seconds["theirs"] / seconds["ours"],
        seconds=seconds["ours"],
        moabb_seconds=seconds["theirs"],
    )


if __name__ == "__main__":
    main()
