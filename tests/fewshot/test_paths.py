"""The algebra of fewshot's paths, against its plain forms, and what must not change a decoder."""

import numpy as np
import pytest
import torch
from pyriemann.geometry.base import logm

from neurofm.baselines.toeplitz import ToeplitzLDA
from neurofm.models.fewshot import evoked, flicker, rhythm
from neurofm.models.fewshot.path import Design, soft_logarithm
from neurofm.signal.covariance import covariances
from neurofm.signal.electrodes import named_montage
from tests.support import EIGHT

PATHS = [evoked.Evoked, rhythm.Rhythm, flicker.Flicker]
POSITIONS = torch.tensor(named_montage(EIGHT, None).array())
HERTZ = torch.tensor([9.0, 0.0, 13.0])


def some_trials(n_trials=24, n_chans=8):
    generator, labels = torch.Generator().manual_seed(0), torch.arange(n_trials) % 3
    noise = torch.randn(n_trials, n_chans, 128, generator=generator)
    trials = (torch.eye(n_chans) + 0.3) @ noise
    trials[:, 0] += torch.sin(2 * torch.pi * HERTZ[labels, None] * torch.arange(128) / 128)
    return trials, labels


def with_random_weights(cls):
    torch.manual_seed(0)
    path = cls(8, 1).eval()
    torch.nn.init.normal_(path.corrector.output.weight, std=0.2)
    return path


@torch.no_grad()
def logits(path, trials, labels, positions=POSITIONS, hertz=HERTZ, corrected=True):
    design = Design(positions[None], 128, 0, hertz[None])
    reduced = path.reduce(trials[None], design)
    members = (labels[:, None] == torch.arange(len(hertz))).float()
    summary = path.summarise(reduced, members[None])
    found = path.logits(
        path.decoder(summary, design, path.corrector if corrected else None), reduced
    )
    return found[0].log_softmax(1)


@pytest.mark.parametrize("cls", PATHS)
def test_a_decoder_depends_on_no_order_and_no_unit(cls):
    path, (trials, labels) = with_random_weights(cls), some_trials()
    expected = logits(path, trials, labels)
    assert (expected - logits(path, trials, labels, corrected=False)).abs().max() > 0.05
    channels, classes = torch.randperm(8), torch.tensor([2, 0, 1])
    others = [
        logits(path, trials[:, channels], labels, POSITIONS[channels]),
        logits(path, trials.flip(0), labels.flip(0)).flip(0),
        logits(path, trials, classes[labels], hertz=HERTZ[classes.argsort()])[:, classes],
        logits(path, 1000 * trials, labels),
        logits(path, trials / 10, labels),
    ]
    for each in others:
        torch.testing.assert_close(each, expected, atol=5e-3, rtol=5e-3)


@pytest.mark.parametrize("cls", PATHS)
def test_untrained_it_is_the_classical_decoder(cls):
    path, data = cls(8, 1).eval(), some_trials()
    torch.testing.assert_close(
        logits(path, *data), logits(path, *data, corrected=False), atol=2e-3, rtol=0
    )


@pytest.mark.parametrize("n_chans", [1, 2, 128])
@pytest.mark.parametrize("cls", PATHS)
def test_it_takes_any_cap_with_no_positions_and_one_trial_a_class(cls, n_chans):
    trials, labels = some_trials(3, n_chans)
    trials[:, 1:2] = 0
    unknown = torch.full((n_chans, 3), torch.nan)
    assert logits(with_random_weights(cls), trials[..., :48], labels, unknown).isfinite().all()


def test_the_evoked_path_begins_at_toeplitz_lda():
    path, (trials, labels) = evoked.Evoked(8, 1).eval(), some_trials(600)
    labels = (labels == 0).long()
    ours = logits(path, trials, labels, hertz=torch.zeros(2)).diff(dim=1)[:, 0]
    X = path.reduce(trials[None], Design(POSITIONS[None], 128, 0, HERTZ))[0].numpy()
    step = ToeplitzLDA()
    theirs = np.diff(step.apply(step.fit(X, labels.numpy(), None), X, None))[:, 0]
    assert np.corrcoef(ours, theirs)[0, 1] > 0.99


def test_whitening_inverts_the_block_toeplitz_covariance():
    residuals = some_trials(40, 3)[0][None, ..., :6].cumsum(3)
    plain = torch.zeros(6, 3, 6, 3)
    for one, other in np.ndindex(6, 6):
        later, earlier = (
            residuals[0, ..., max(0, a - b) : 6 + min(0, a - b)]
            for a, b in ((one, other), (other, one))
        )
        plain[one, :, other] = torch.einsum("nct,ndt->cd", later, earlier) / (40 * 6)
    plain = plain.reshape(18, 18)
    plain += (0.01 + 16 * 3 / (3 + 40 * 6)) * plain.diag().diag()
    whiten = evoked.Whitener(
        evoked._lagged_products(residuals, torch.ones(1, 40)), torch.tensor([40])
    )
    found = whiten.transposed(whiten(residuals[:, :1]))[0, 0].T.flatten()
    expected = torch.linalg.solve(plain, residuals[0, 0].T.flatten())
    torch.testing.assert_close(found, expected, atol=1e-4, rtol=1e-3)


def test_products_alone_give_the_logarithm_and_the_inverse():
    matrices = covariances(np.random.default_rng(0).normal(size=(5, 12, 20)), "sample")
    matrices += 0.3 * np.eye(12)
    found = soft_logarithm(torch.tensor(matrices)).numpy()
    assert np.linalg.norm(found - logm(matrices), ord=2, axis=(1, 2)).max() < 0.08
    solved = flicker._damped(torch.tensor(matrices), torch.ones(5, 12, 1).double())
    np.testing.assert_allclose(solved, np.linalg.solve(np.eye(12) + matrices, np.ones((5, 12, 1))))
