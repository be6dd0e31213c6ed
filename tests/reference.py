"""The pipelines as MOABB and pyRiemann build them, and the plain forms of our fast paths."""

import shutil

import numpy as np
from mne.decoding import Vectorizer
from moabb.pipelines.csp import TRCSP
from moabb.pipelines.features import AugmentedDataset, LogVariance
from pyriemann.classification import MDM, FgMDM
from pyriemann.estimation import Covariances, ERPCovariances, XdawnCovariances
from pyriemann.spatialfilters import CSP, Xdawn
from pyriemann.tangentspace import TangentSpace
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis as LDA
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, StratifiedKFold
from sklearn.pipeline import make_pipeline
from sklearn.svm import SVC

OFFLINE = {"country_iso_code": "FRA", "save_to_file": False}  # or CodeCarbon calls out
SVM_GRID = {"svc__C": [0.5, 1, 1.5], "svc__kernel": ["rbf", "linear"]}
GRIDS = {
    "logvar-svm": {"svc__C": [0.01, 0.05, 0.1, 0.5, 1, 5, 10, 50, 100]},
    "csp-svm": {"csp__nfilter": [2, 3, 4, 5, 6, 7, 8], **SVM_GRID},
    "ts-el": {"logisticregression__l1_ratio": [0.2, 0.3, 0.45, 0.65, 0.75]},
    **dict.fromkeys(("ts-svm", "xdawncov-ts-svm", "acm-ts-svm"), SVM_GRID),
}


def pipeline(name):
    oas, net = Covariances("oas"), {"solver": "saga", "max_iter": 1000, "random_state": 42}
    steps = {
        "logvar-lda": [LogVariance(), LDA()],
        "logvar-svm": [LogVariance(), SVC(kernel="linear")],
        "csp-lda": [oas, CSP(6), LDA()],
        "csp-shlda": [oas, CSP(6), LDA(solver="lsqr", shrinkage="auto")],
        "trcsp-lda": [oas, TRCSP(6), LDA()],
        "csp-svm": [oas, CSP(), SVC()],
        "mdm": [oas, MDM()],
        "fgmdm": [oas, FgMDM()],
        "ts-lr": [oas, TangentSpace(), LogisticRegression(max_iter=1000)],
        "ts-lda": [oas, TangentSpace(), LDA()],
        "ts-svm": [oas, TangentSpace(), SVC()],
        "ts-el": [oas, TangentSpace(), LogisticRegression(l1_ratio=0.7, **net)],
        "acm-ts-svm": [AugmentedDataset(), oas, TangentSpace(), SVC()],
        "acm-mdm": [AugmentedDataset(), oas, MDM()],
        "xdawn-lda": [Xdawn(4), Vectorizer(), LDA()],
        "xdawncov-mdm": [XdawnCovariances(4, estimator="oas"), MDM()],
        "xdawncov-ts-svm": [XdawnCovariances(4, estimator="oas"), TangentSpace(), SVC()],
        "erpcov-mdm": [ERPCovariances(estimator="oas"), MDM()],
        "erpcov-svd-mdm": [ERPCovariances(estimator="oas", svd=4), MDM()],
        "ssvep-mdm": [oas, MDM()],
        "ssvep-ts-lr": [oas, TangentSpace(), LogisticRegression(max_iter=1000)],
        "ssvep-ts-svm": [oas, TangentSpace(), SVC(kernel="linear")],
    }
    return make_pipeline(*steps[name])


def searched(name, n_classes=2, **embedding):
    """With MOABB's inner folds. `embedding` lists ACM's orders and lags."""
    grid = GRIDS.get(name, {}) | {
        f"augmenteddataset__{key}": each for key, each in embedding.items()
    }
    folds = StratifiedKFold(3, shuffle=True, random_state=42)
    metric = "roc_auc" if n_classes == 2 else "accuracy"
    return GridSearchCV(pipeline(name), grid, scoring=metric, cv=folds) if grid else pipeline(name)


def evaluate(kind, paradigm, dataset, pipelines, folder, grids=None, **options):
    """MOABB's own evaluation."""
    options = {"random_state": 42, "hdf5_path": str(folder), **options}
    evaluation = kind(paradigm, [dataset], overwrite=True, codecarbon_config=OFFLINE, **options)
    return evaluation.process(pipelines, grids)


def fill_moabb_cache(real_data, folder):
    """With S001, so that `PhysionetMI` needs no network."""
    cache = folder / "MNE-eegbci-data/files/eegmmidb/1.0.0/S001"
    cache.mkdir(parents=True)
    for file in (real_data / "eegmmidb/S001").iterdir():
        shutil.copyfile(file, cache / file.name)


def plain_transitions(trial, threshold, duration):
    """An avalanche transition matrix, by its definition."""
    trial = trial.astype(float)
    active = np.abs(trial - trial.mean(1, keepdims=True)) > threshold * trial.std(1, keepdims=True)
    avalanches, current = [], []
    for sample in [*active.T, np.zeros(len(trial), bool)]:
        if sample.any():
            current.append(sample)
        else:
            avalanches += [current] * (len(current) >= duration)
            current = []
    total = np.zeros((len(trial), len(trial)))
    for avalanche in avalanches:
        for i in range(len(trial)):
            following = [avalanche[t + 1] for t in range(len(avalanche) - 1) if avalanche[t][i]]
            if following:
                total[i] += np.mean(following, axis=0)
    return total / max(1, len(avalanches))


def braindecode_twin(network, config, sfreq=80, resampled=80):
    """braindecode's port of a SimpleConv, with its weights."""
    from braindecode.models import EEGSimpleConv

    sizes = config.width, config.n_blocks, resampled, config.kernel_samples
    port = EEGSimpleConv(
        network.head.out_features, network.backbone.stem[0].in_channels, sfreq, *sizes
    )
    weights = [each for name, each in network.state_dict().items() if name != "_extra_state"]
    pairs = zip(port.state_dict().items(), weights, strict=True)
    port.load_state_dict({name: ours.reshape(theirs.shape) for (name, theirs), ours in pairs})
    return port
