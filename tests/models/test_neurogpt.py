import copy

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import neurofm
from neurofm.checkpoints.spec import load_spec
from neurofm.config.strategies import STRATEGIES
from neurofm.data.batch import EEGBatch
from neurofm.errors import InputError
from neurofm.models.networks.neurogpt import NeuroGPT, NeuroGPTConfig, chunk
from neurofm.models.settings import Schedule
from neurofm.objectives.next_token import NextToken, NextTokenEMA
from neurofm.objectives.supervised import Classification
from neurofm.training.modules import TrainingModule
from tests.literal import literal_encoder, literal_forward, literal_loss
from tests.support import classifier

PAPER = load_spec("neurogpt").config.network
EXACT = {"rtol": 0, "atol": 1e-10}


def small(**changes):
    settings = {
        "n_chunks": 6,
        "encoder_layers": 2,
        "gpt_width": 32,
        "gpt_layers": 2,
        "gpt_heads": 4,
    }
    dropout = {"encoder_dropout": 0, "gpt_dropout": 0, "head_dropout": 0}
    return NeuroGPTConfig(type="neurogpt", **settings | dropout | changes)


def build(config, n_chans=5):
    """In float64, and with no weight left at a value that could hide a fault."""
    torch.manual_seed(0)
    network = NeuroGPT(config, n_chans).double()
    with torch.no_grad():
        for weight in network.parameters():
            weight += 0.05 * torch.randn_like(weight)
    return network


def batch(config, n_real, n_chans=5):
    """Windows that hold `n_real` whole chunks each, and a part of the next."""
    full = config.window_samples(config.n_chunks)
    lengths = torch.tensor([min(full, config.window_samples(n) + config.hop - 1) for n in n_real])
    windows = torch.randn(len(n_real), n_chans, full, dtype=torch.float64)
    return windows * (torch.arange(full) < lengths[:, None, None]), lengths


def count(module):
    return sum(weight.numel() for weight in module.parameters())


def test_the_papers_size():
    with torch.device("meta"):
        network = NeuroGPT(PAPER, 22)
    assert (count(network), count(network.encoder)) == (79_528_776, 156_320)
    assert (PAPER.hop, PAPER.token_width, PAPER.window_samples(32)) == (450, 1080, 14_450)
    assert NeuroGPTConfig(type="neurogpt") == PAPER


@pytest.mark.parametrize("training", [True, False])
@pytest.mark.parametrize("n_real", [(6, 6), (6, 2, 4)], ids=["full", "padded"])
@pytest.mark.parametrize("changes", [{}, {"chunk_samples": 251, "overlap": 0.5}], ids=str)
def test_equals_the_literal_form(changes, n_real, training):
    config = small(**changes)
    assert_equals_literal(build(config).train(training), *batch(config, n_real))


@pytest.mark.slow
def test_equals_the_literal_form_at_the_papers_size():
    config = PAPER.replace(encoder_dropout=0, gpt_dropout=0)
    torch.manual_seed(0)
    assert_equals_literal(NeuroGPT(config, 22).double(), *batch(config, [8], n_chans=22))


def assert_equals_literal(fast, windows, lengths):
    literal = copy.deepcopy(fast)
    ours = NextToken(fast).predict(windows, lengths)
    theirs = literal_forward(literal, windows, lengths)
    assert torch.equal(ours.valid, theirs.valid)
    torch.testing.assert_close(ours.predicted[ours.valid], theirs.predicted[ours.valid], **EXACT)
    torch.testing.assert_close(ours.target()[ours.valid], theirs.target()[ours.valid], **EXACT)
    loss = ours.error(ours.predicted)
    torch.testing.assert_close(loss, literal_loss(theirs), **EXACT)
    loss.backward()
    literal_loss(theirs).backward()
    for mine, other in zip(fast.parameters(), literal.parameters(), strict=True):
        assert (mine.grad is not None) == mine.requires_grad  # or DDP would refuse it
        torch.testing.assert_close(mine.grad, other.grad, **EXACT)
    torch.testing.assert_close(dict(fast.named_buffers()), dict(literal.named_buffers()), **EXACT)


def test_a_later_chunk_changes_no_earlier_prediction():
    config = small(encoder_dropout=0.5, gpt_dropout=0.1)
    network, (windows, lengths) = build(config).eval(), batch(config, [6, 6])
    changed = windows.clone()
    changed[..., config.window_samples(3) :] += torch.randn(())  # from the fourth chunk on
    before = NextToken(network).predict(windows, lengths).predicted
    after = NextToken(network).predict(changed, lengths).predicted
    assert torch.equal(before[:, :3], after[:, :3])  # up to the prediction of that chunk itself
    assert not torch.allclose(before[:, 3], after[:, 3])


@pytest.mark.parametrize("training", [True, False])
@pytest.mark.parametrize("filler", [1e3, torch.nan])
def test_padding_changes_no_prediction_and_no_statistic(training, filler):
    config = small()
    clean, (windows, lengths) = build(config).train(training), batch(config, [3, 6])
    dirty, filled = copy.deepcopy(clean), windows.clone()
    filled[0, :, config.window_samples(3) :] = filler
    before = NextToken(clean).predict(windows, lengths)
    after = NextToken(dirty).predict(filled, lengths)
    assert before.valid.sum(1).tolist() == [2, 5]
    assert torch.equal(before.predicted[before.valid], after.predicted[before.valid])
    assert torch.equal(before.error(before.predicted), after.error(after.predicted))
    torch.testing.assert_close(clean.state_dict(), dirty.state_dict(), rtol=0, atol=0)


class Operators(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.names = []

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        self.names.append(str(operator))
        return operator(*args, **(kwargs or {}))


def operators_of_a_step(make_module, shape, size):
    """On the meta device, whatever would wait for a GPU's values raises."""
    with torch.device("meta"):
        module, inputs = make_module(), EEGBatch.of(torch.empty(size, *shape))
        inputs.target = torch.empty(size, dtype=torch.long)
    with Operators() as seen:
        module.training_step(inputs, 0)["loss"].backward()
        torch.nn.utils.clip_grad_norm_(module.parameters(), 1.0)
    return seen.names


@pytest.mark.parametrize("strategy", [NextToken, NextTokenEMA, "encoder", "encoder-gpt", "linear"])
def test_a_step_reads_no_value_and_has_no_loop_over_the_batch(strategy):
    config, schedule = small(encoder_dropout=0.5, gpt_dropout=0.1), Schedule(steps=1)

    def module():
        made = TrainingModule()
        made.schedule = schedule
        if strategy in STRATEGIES:
            network = classifier(config, 22, 2750, 4, strategy)
            made.objective = Classification(network, 4, mixup=True)
        else:
            made.objective = strategy(NeuroGPT(config, 22))
        return made

    few, many = (operators_of_a_step(module, (22, 2750), size) for size in (2, 7))
    assert few == many


@pytest.mark.parametrize(
    ("strategy", "n_times", "n_features"),
    [
        ("encoder", 1000, 2160),
        ("encoder", 1001, 2160),
        ("encoder", 1002, 3240),
        ("encoder", 751, 2160),
        ("linear", 201, 1080),
        ("encoder-gpt", 1001, 1024),
    ],
)
def test_the_head_follows_the_chunk_count(strategy, n_times, n_features):
    with torch.device("meta"):
        network = classifier(PAPER, 22, n_times, 4, strategy)
        assert network(torch.empty(3, 22, n_times)).shape == (3, 4)
    shapes = [tuple(w.shape) for w in network.head.parameters() if w.ndim == 2]
    assert shapes == [(256, n_features), (32, 256), (4, 32)]


@pytest.mark.parametrize(
    ("strategy", "trained"),
    [
        ("encoder", {"encoder", "heads"}),
        ("encoder-gpt", {"encoder", "gpt", "heads"}),
        ("linear", {"heads"}),
    ],
)
def test_what_each_strategy_trains(strategy, trained):
    module = neurofm.FinetuneModule(classifier(small(), 5, 1001, 2, strategy))
    module.configure_optimizers()
    module(torch.randn(4, 5, 1001)).sum().backward()
    weights = {n.removeprefix("backbone."): w for n, w in module.model.named_parameters()}
    assert {name.split(".")[0] for name, w in weights.items() if w.grad is not None} == trained
    assert all((w.grad is not None) == w.requires_grad for w in weights.values())
    assert module.model.backbone.encoder.norm.num_batches_tracked == (strategy != "linear")


def test_encoder_gpt_equals_padding_to_all_chunks_and_masking_them():
    config = small()
    network = classifier(config, 5, 1000, 3, "encoder-gpt").double().eval()
    trials = torch.randn(2, 5, 1000, dtype=torch.float64)
    padded = torch.nn.functional.pad(trials, (0, config.window_samples(6) - 1000))
    chunks = chunk(padded, 500, 450)
    tokens = literal_encoder(network.backbone.encoder, chunks.flatten(0, 1)).unflatten(0, (2, 6))
    tokens[:, 3] = network.backbone.gpt.cls_token
    hidden = network.backbone.gpt.transformer(
        inputs_embeds=network.backbone.gpt.embed(tokens),
        attention_mask=torch.tensor([[1, 1, 1, 1, 0, 0]] * 2),
    ).last_hidden_state
    expected = network.head(torch.tanh(network.backbone.gpt.pooler(hidden[:, 3])))
    torch.testing.assert_close(network(trials), expected, **EXACT)


def test_a_trial_longer_than_the_gpts_positions_is_refused():
    with pytest.raises(InputError, match="too many for the GPT's 8 positions"):
        classifier(small(gpt_positions=8), 5, 5000, 2, "encoder-gpt")


def test_the_moving_average_follows_the_encoder_and_gives_normalised_targets():
    config = small(encoder_dropout=0.5)
    objective, inputs = NextTokenEMA(build(config), decay=0.9).train(), batch(config, [6, 6])
    first, second = (objective.predict(*inputs).tokens for _ in range(2))
    assert torch.equal(first, second)  # no dropout
    torch.testing.assert_close(
        first.std(2, correction=0), torch.ones(2, 6).double(), atol=1e-3, rtol=0
    )

    teacher, student = objective.teacher.projection.bias, objective.backbone.encoder.projection.bias
    expected = teacher.detach() + 0.1
    with torch.no_grad():
        student += 1
    objective.after_step()
    torch.testing.assert_close(teacher, expected)
    torch.testing.assert_close(
        objective.teacher.norm.running_var, objective.backbone.encoder.norm.running_var
    )
