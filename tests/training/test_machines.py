"""Devices, launchers' variables and `doctor`. GPUs are mocked here; test_gpu.py uses real ones."""

import json
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import pandas as pd
import pytest
import torch
from lightning.pytorch.utilities import rank_zero_only

import neurofm
from neurofm import devices
from neurofm.config.trainer import TrainerConfig
from neurofm.errors import InputError
from neurofm.evaluation.runner import on_own_gpu
from neurofm.models.batch_norm import synchronise
from neurofm.objectives import OBJECTIVES
from neurofm.parallel import worker_number
from neurofm.training import diagnosis, launch, loop, threads
from tests.support import SMALL, SMALL_CONV, assert_same_run, curves


@pytest.fixture
def gpus(monkeypatch):
    """Pretend that the machine has GPUs, of which PyTorch can start `n`. Gives those it takes."""
    taken = []
    monkeypatch.setattr(rank_zero_only, "rank", 0)  # a pretended rank would silence later loggers

    def pretend(n, capability=(9, 0), name="NVIDIA H100 80GB HBM3", cpus=32, **variables):
        answers = {"is_available": n > 0, "device_count": n, "get_device_capability": capability}
        answers |= {"get_device_name": name, "get_arch_list": ["sm_75", "sm_80", "sm_90"]}
        for function, answer in answers.items():
            monkeypatch.setattr(torch.cuda, function, lambda *_, answer=answer: answer)
        monkeypatch.setattr(torch.cuda, "set_device", taken.append)
        monkeypatch.setattr(devices, "_gpus_given", lambda: True)
        monkeypatch.setattr("joblib.cpu_count", lambda: cpus)
        for variable, value in variables.items():
            monkeypatch.setenv(variable, str(value))
        devices.choose_device.cache_clear()
        return taken

    yield pretend
    devices.choose_device.cache_clear()


@pytest.mark.usefixtures("no_figures")
def test_a_run_refuses_gpus_that_it_cannot_use_unless_told_to_do_without(
    gpus, ready, config, simulated, tmp_path, cli, refused, new_file
):
    gpus(0)
    words = ["pretrain", "--config", config, "--data", ready, "--out", tmp_path / "run"]
    scoring = ["benchmark", "--data", simulated, "--task=left-right", "--out", tmp_path / "b"]
    for command in (words, [*scoring, "--models=simpleconv"]):
        assert "has GPUs, but PyTorch" in (message := refused(*command))
        assert "--device cpu" in message
    assert "Training on 1 x CPU in float32" in cli(*words, "--device=cpu")
    (row,) = pd.read_csv(tmp_path / "run/devices.csv").itertuples()
    assert (row.device, row.precision, row.workers) == ("CPU", "float32", 0)
    assert len(neurofm.embed(tmp_path / "run", new_file, step=30))  # this only warns


@pytest.mark.parametrize(
    ("capability", "usable"), [((7, 0), False), ((8, 6), True), ((12, 0), False)]
)
def test_a_gpu_needs_kernels_of_its_generation(gpus, capability, usable):
    gpus(1, capability)
    assert ("has no kernels" not in (devices.gpu_fault() or "")) == usable


@pytest.mark.parametrize(
    ("capability", "name", "expected"),
    [
        ((9, 0), "NVIDIA H100 PCIe", ("bf16", 756e12)),
        ((7, 5), "Tesla T4", ("16", 65e12)),
        ((8, 6), "NVIDIA RTX A1000", ("bf16", None)),
    ],
)
def test_precision_and_peak_follow_the_gpu(gpus, capability, name, expected):
    gpus(1, capability, name)
    found = launch.resources(TrainerConfig())
    assert (found.precision, found.peak) == expected


def test_tf32_is_set_in_the_way_that_lightning_reads():
    for allowed, precision in {True: "high", False: "highest"}.items():
        with devices.tf32(allowed=allowed):
            assert torch.get_float32_matmul_precision() == precision
            assert torch.backends.cudnn.allow_tf32 == allowed
    assert torch.get_float32_matmul_precision() == "highest"


def test_workers_follow_the_cpus_of_each_gpu(gpus, caplog):
    gpus(8, cpus=32)
    workers = [launch.resources(TrainerConfig(devices=n)).workers for n in (1, 8)]
    assert workers == [8, 3]
    assert launch.resources(TrainerConfig(workers=0)).workers == 0
    gpus(8, cpus=32, SLURM_STEP_ID=0, SLURM_NTASKS=8, SLURM_PROCID=0)
    launch.start_on_device(TrainerConfig(devices=8), 32)
    assert "Raise --cpus-per-task" in caplog.text


@pytest.mark.parametrize(("seen", "own"), [(8, 3), (1, 0)], ids=["per node", "per task"])
def test_each_task_takes_its_own_gpu_before_it_uses_any(gpus, seen, own):
    taken = gpus(seen, SLURM_STEP_ID=0, SLURM_NTASKS=16, SLURM_PROCID=11, SLURM_LOCALID=3)
    launch.start_on_device(config := TrainerConfig(devices=8, nodes=2), 32)
    placement = loop._placement(config, launch.resources(config))
    assert taken == placement["devices"] == [own]
    assert (placement["num_nodes"], placement["plugins"][0].node_rank()) == (16, 11)


@pytest.mark.parametrize(
    ("variables", "flags", "said"),
    [
        (
            "SLURM_STEP_ID=0 SLURM_NTASKS=4 SLURM_PROCID=0",
            "--devices=2",
            "4 processes were started",
        ),
        ("SLURM_JOB_ID=1 SLURM_NTASKS=2 SLURM_PROCID=0", "--nodes=2", "Put srun before it"),
        ("", "--device=gpu", "none of auto, cpu"),
        ("", "--device=cuda:99", "no device cuda:99"),
        ("", "--wandb=a/b/c", "ENTITY/PROJECT"),
    ],
)
def test_what_cannot_run_is_refused_at_once(
    ready, config, tmp_path, monkeypatch, refused, variables, flags, said
):
    for each in variables.split():
        monkeypatch.setenv(*each.split("="))
    assert said in refused(
        "pretrain", "--config", config, "--data", ready, "--out", tmp_path, flags
    )


@pytest.mark.parametrize(
    ("nodes", "first"),
    [("gpu[07-09,12],big1", "gpu07"), ("a,b[1-2]", "a"), ("r[1-2]n[3-4]", "r1n3")],
)
def test_the_ranks_meet_on_the_first_node(monkeypatch, nodes, first):
    monkeypatch.delenv("MASTER_ADDR", raising=False)
    monkeypatch.setenv("SLURM_STEP_NODELIST", nodes)
    assert launch.meeting_point()[0] == first


def test_each_worker_of_a_benchmark_has_its_own_gpu(gpus, tmp_path):
    with ProcessPoolExecutor(1, get_context("spawn")) as other:
        assert other.submit(worker_number, str(tmp_path)).result() == 0
        taken = gpus(4)
        assert [on_own_gpu(TrainerConfig(), str(tmp_path)).device for _ in "ab"] == ["cuda:1"] * 2
    assert taken == [1, 1]


def test_a_benchmark_takes_trainer_settings(simulated, tmp_path, no_figures, monkeypatch):
    used, make = [], loop._trainer
    monkeypatch.setattr(loop, "_trainer", lambda *given: used.append(make(*given)) or used[-1])
    arguments = {"models": [SMALL_CONV], "data": simulated, "task": "left-right", "out": tmp_path}
    arguments |= {"test_subjects": "sim03", "no_controls": True}
    trainer = {"accumulate": 2, "precision": "bf16", "activation_checkpointing": True}
    assert neurofm.benchmark(**arguments, trainer=trainer)["score"].notna().all()
    assert [(each.accumulate_grad_batches, each.precision) for each in used] == [(2, "bf16-mixed")]
    assert "accumulate: 2" in (tmp_path / "config.yaml").read_text()
    neurofm.benchmark(**arguments, trainer=trainer | {"activation_checkpointing": False})
    neurofm.benchmark(**arguments)
    assert [each.precision for each in used] == ["bf16-mixed", "32-true"]  # only that refits
    with pytest.raises(InputError, match="raise --jobs"):
        neurofm.benchmark(**arguments, trainer={"devices": 2})


def test_a_device_that_is_not_there_is_refused(gpus, pretrained, new_file, monkeypatch):
    gpus(1)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: False)
    for device, said in {"cuda:1": "sees 1 GPUs", "mps": "needs a Mac"}.items():
        with pytest.raises(InputError, match=said):
            neurofm.predict("anycap-v1", new_file, device=device)
        with pytest.raises(InputError, match=said):
            neurofm.embed(pretrained, new_file, device=device)
        with pytest.raises(InputError, match=said):
            neurofm.Classifier.load("anycap-v1", device=device)
    with pytest.raises(InputError, match="classical model"):
        neurofm.Classifier(sfreq=99, device="cuda").fit(torch.randn(4, 2, 99).numpy(), [0, 1] * 2)


def test_throughput_is_logged_in_hours_of_eeg_and_as_a_share_of_the_peak(ready, tmp_path):
    neurofm.pretrain(model=SMALL, data=ready, out=tmp_path, trainer={"peak_tflops": 0.5})
    last = pd.read_csv(tmp_path / "metrics.csv").iloc[-1]
    per_sample = last[["eeg_hours_per_second", "share_of_peak_flops"]] / last["samples_per_second"]
    assert 3600 * per_sample.iloc[0] == pytest.approx(5.6)  # three chunks of 2 s, that overlap
    convolution = 3 * (
        2 * 22 * 25 * 8 * 476
    )  # most of the work: forward, and its kernel's gradient
    assert 2 * convolution < 0.5e12 * per_sample.iloc[1] < 3 * convolution


def test_synchronised_batch_norm_equals_pytorchs_own_on_one_device(monkeypatch):
    monkeypatch.setattr("neurofm.models.batch_norm.all_reduce", lambda tensor: tensor)
    for options in ({}, {"affine": False, "momentum": None}):
        ours, theirs = (torch.nn.BatchNorm2d(3, **options) for _ in "ab")
        synchronise(ours)
        torch.testing.assert_close(ours(x := torch.randn(4, 3, 2, 5)), theirs(x))
        torch.testing.assert_close(ours.eval()(x), theirs.eval()(x))
    spd = neurofm.create_model("spdbnnet", ch_names=["C3", "C4"], sfreq=99, n_times=99, n_outputs=2)
    with pytest.raises(InputError, match="cannot synchronise"):
        synchronise(spd)


@pytest.mark.slow
def test_a_crowded_machine_gets_spare_threads_and_the_same_weights(ready, tmp_path, monkeypatch):
    held, hold, before = [], threads._hold_team, torch.get_num_threads()
    monkeypatch.setattr(threads, "_SECONDS", 0)
    monkeypatch.setattr(
        threads, "_hold_team", lambda release: (held.append(release), hold(release))
    )
    torch.set_num_threads(2)
    try:
        for name, others in {"idle": 0, "crowded": 1000}.items():
            monkeypatch.setattr(
                threads, "others_cpu_seconds", lambda n=others: n * time.monotonic()
            )
            neurofm.pretrain(model=SMALL, data=ready, out=tmp_path / name, device="cpu")
            assert bool(held) == bool(others)
    finally:
        torch.set_num_threads(before)
    assert all(each.is_set() for each in held)
    assert_same_run(tmp_path / "idle", tmp_path / "crowded")


def test_doctor_tries_each_objective_and_says_what_to_do(gpus, tmp_path, cli, capsys):
    found = json.loads(cli("doctor", "--json", "--device=cpu", "--out", tmp_path / "not/yet"))
    objectives = [*OBJECTIVES, "supervised"]
    expected = {"versions", "threads", "devices", "shared memory", "locks", "wandb"}
    assert {each["check"] for each in found} == expected | {f"{name} on cpu" for name in objectives}
    assert not list(tmp_path.iterdir())
    gpus(0)
    assert neurofm.cli.main.main(["doctor"]) == 1
    (line,) = (each for each in capsys.readouterr().out.splitlines() if each.startswith("FAILED"))
    assert "Install another build" in line


def test_doctor_says_if_the_gpus_loaders_lack_shared_memory(gpus, monkeypatch):
    gpus(8, cpus=96)
    monkeypatch.setattr(diagnosis, "_MODELS", {})
    for free, status in {64 * 2**20: "failed", 64 * 2**30: "ok"}.items():
        monkeypatch.setattr(diagnosis, "free_shared_memory", lambda free=free: free)
        (found,) = (each for each in neurofm.doctor() if each["check"] == "shared memory")
        assert (found["status"], "--shm-size" in found["found"]) == (status, status == "failed")


def test_a_benchmarks_jobs_share_the_cpus_among_their_loaders(gpus, tmp_path):
    gpus(8, cpus=32)
    workers = [on_own_gpu(TrainerConfig(), str(tmp_path), n).workers for n in (1, 8, 64)]
    assert workers == [8, 3, 0]


def test_a_run_in_bfloat16_follows_float32_and_float16_needs_a_gpu(ready, tmp_path):
    def losses(precision):
        trainer = {"precision": precision}
        neurofm.pretrain(model=SMALL, data=ready, out=tmp_path / precision, trainer=trainer)
        return curves(tmp_path / precision)["loss"].tolist()

    mixed, plain = losses("bf16"), losses("32")
    assert mixed != plain
    assert mixed == pytest.approx(plain, rel=0.2)
    with pytest.raises(InputError, match="needs a GPU"):
        losses("16")
