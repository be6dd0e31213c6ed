import json

import numpy as np
import onnx
import onnxruntime
import pytest
import torch
from scipy.special import softmax

import neurofm
from neurofm.checkpoints.checkpoint import load_checkpoint
from neurofm.estimators.factory import load_estimator
from neurofm.inference import export
from tests.support import Fitting, trials_of


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("kind", ["simpleconv", "encoder-gpt"])
def test_onnx_gives_the_models_probabilities_with_no_batch_norm(
    fitted, pretrained, physionet, kind, tmp_path, cli
):
    if kind == "encoder-gpt":
        how = {"model": pretrained, "strategy": kind}
        run = neurofm.finetune(
            data=physionet, task="left-right", subjects="S002", steps=3, out=tmp_path / "run", **how
        )
    else:
        run = fitted(kind)
    assert "of PyTorch's" in cli("export", run, "--out", tmp_path / "m.onnx")
    graph, metadata = onnx.load(tmp_path / "m.onnx"), load_checkpoint(run).metadata
    onnx.checker.check_model(graph)
    assert "BatchNormalization" not in {node.op_type for node in graph.graph.node}
    assert {node.domain for node in graph.graph.node} == {""}
    assert graph.graph.input[0].type.tensor_type.shape.dim[0].dim_param == "batch"
    assert b"site-packages" not in graph.SerializeToString()
    facts = {each.key: json.loads(each.value) for each in graph.metadata_props}
    assert (facts["channels"], facts["sfreq"]) == (
        list(metadata.input.channels),
        metadata.input.sfreq,
    )
    assert (facts["classes"], facts["recipe"]) == (
        ["left_hand", "right_hand"],
        metadata.model.recipe.model_dump(mode="json"),
    )

    X = Fitting(
        metadata.model.model_dump(mode="json"), trials_of(physionet, "left-right", "S003")
    ).X[:7]
    (found,) = onnxruntime.InferenceSession(tmp_path / "m.onnx").run(None, {"trials": X})
    np.testing.assert_allclose(
        found, softmax(load_estimator(load_checkpoint(run)).decide(X).scores, axis=1), atol=1e-4
    )


@pytest.mark.parametrize("kind", ["ts-lr", "spdnet"])
def test_what_onnx_cannot_hold_is_refused(fitted, kind, tmp_path, refused):
    assert "cannot be exported" in refused("export", fitted(kind), "--out", tmp_path / "m.onnx")


@pytest.mark.slow
def test_an_export_that_differs_from_pytorch_is_not_kept(fitted, tmp_path, refused, monkeypatch):
    traced = export._traced

    def wrong(module, example):
        graph = traced(module, example)
        module.network.head.bias.data += torch.tensor([0, 0.1])
        return graph

    monkeypatch.setattr(export, "_traced", wrong)
    assert "its output differs by" in refused(
        "export", fitted("simpleconv"), "--out", tmp_path / "m.onnx"
    )
    assert not list(tmp_path.iterdir())
