import re

import numpy as np
import pytest
from matplotlib.image import imread
from scipy.stats import ttest_rel

import neurofm
from neurofm import InputError
from neurofm.results.proposed import find_model, with_proposed
from neurofm.results.statistics import holm
from neurofm.results.summary import comparisons
from neurofm.results.tables import read_tables, write_tables
from neurofm.results.verdict import verdict
from tests.support import SMALL_CONV, results_of

GAINS = {"mine": 0.1, "no-attention": 0.0, "no-crop": 0.099, "rival": 0.2}


def scores_of(models=GAINS, tasks=("a",), n_subjects=8):
    rng = np.random.default_rng(0)
    people = rng.uniform(0.55, 0.7, n_subjects)
    return results_of(
        *(
            {"task": task, "model": model, "subject": str(n), "score": own + gain + noise}
            for task in tasks
            for model, gain in models.items()
            for n, (own, noise) in enumerate(
                zip(people, rng.normal(0, 0.01, n_subjects), strict=True)
            )
        )
    )


def test_a_proposed_model_is_tested_against_each_other_one():
    (found,) = comparisons(with_proposed({"results": scores_of()}, "mine")["results"])
    assert found.questions == [("mine", name) for name in ("rival", "no-crop", "no-attention")]
    ps = [ttest_rel(found.scores.loc[a], found.scores.loc[b]).pvalue for a, b in found.questions]
    corrected = found.planned["corrected"]
    ours = [min(corrected[a, b], corrected[b, a]) for a, b in found.questions]
    np.testing.assert_allclose(ours, holm(np.array(ps)))
    text = " ".join(verdict(found))
    assert re.search(r"mine is behind rival by 0.\d+ \(.*?\). The difference is significant", text)
    assert re.search(r"no-crop by 0.00\d \(.*?\). The data cannot tell them apart", text)


def test_a_name_stands_for_one_row():
    twins = {"net:pretrained": "net:scratch", "net:scratch": "", "b:linear": "", "b:lora": ""}
    assert find_model("net", twins) == "net:pretrained"
    assert find_model("net:scratch", twins) == "net:scratch"
    for name, cause in (("b", "could mean b:linear, b:lora"), ("ne", "is none of the models")):
        with pytest.raises(InputError, match=cause):
            find_model(name, twins)


def test_the_main_table_has_the_mean_the_spread_the_best_and_the_marks(tmp_path):
    write_tables({"results": (results := scores_of())}, tmp_path)
    text = neurofm.report(tmp_path, out=tmp_path / "t.md", proposed="mine").read_text("utf-8")
    cells = results.groupby("model")["score"].agg(lambda x: f"{x.mean():.3f} ± {x.std():.3f}")
    assert f"| rival | **{cells['rival']}‡** |" in text
    assert f"| mine | {cells['mine']} |" in text
    assert f"| no-crop | {cells['no-crop']} |" in text
    assert f"| no-attention | {cells['no-attention']}† |" in text


def test_many_models_tasks_and_long_names_fit_their_pages(tmp_path, pdflatex):
    models = {f"model-{n}": n / 200 for n in range(42)}
    models |= {"W" * 60: 0, "a-network-of-our-own:pretrained:encoder-gpt": 0.01, "α é ą": 0}  # noqa: RUF001
    tasks = ["p300", "left-right (window [0.5, 3.5], band [8, 30])", "M" * 30, "sleep", "age"]
    write_tables({"results": scores_of(models, tasks, 3)}, tmp_path)
    latex = neurofm.report(tmp_path, out=tmp_path / "t.tex").read_text("utf-8")
    pdflatex(tmp_path / "t.tex")
    assert latex.count("model-7 &") * 2 == latex.count(r"\begin{table}")  # two pieces long
    assert max(map(len, re.findall(r"\\caption.*", latex))) < 260
    paper = r"\documentclass[12pt]{article}\usepackage{booktabs}\begin{document}\input{t}End."
    (tmp_path / "paper.tex").write_text(paper + r"\end{document}")
    pdflatex(tmp_path / "paper.tex")


@pytest.mark.usefixtures("no_figures")
def test_the_methods_say_what_ran_and_the_results_remember_the_proposed(simulated, tmp_path, cli):
    (own := tmp_path / "narrow.yaml").write_text("base: ts-lr-cv\nrecipe: {band: [9, 14]}")
    neurofm.benchmark(
        models=[own, SMALL_CONV],
        data=simulated,
        task={"base": "left-right", "name": "hands", "window": [0.5, 2.5]},
        protocol="held-out",
        test_subjects="sim03",
        val_subjects="sim02",
        search={"finetuning.batch_size": [8, 16]},
        proposed=str(own),
        out=tmp_path / "out",
    )
    assert comparisons(read_tables([tmp_path / "out"])["results"])[0].proposed == "narrow"
    text = neurofm.report(tmp_path / "out", out=tmp_path / "t.md").read_text("utf-8")
    for fact in (
        "the data set simulated gave 72 trials, from 0.5 to 2.5 s",
        "scored on held-out subjects: 1 subject, in 1 fold. Validation had 1 subject",
        "filtered from 9 to 14 Hz.",
        "at 80 Hz, filtered above 0.5 Hz.",  # with no target data, it was not aligned
        "for at most 50 epochs or 4 steps, with its learning rate set to 0.001",
        r"On the validation subjects, simpleconv chose among 2 settings of finetuning.batch\_size.",
        "narrow chose among its own 5 settings",
    ):
        assert fact in text
    assert "Student" not in text.partition("## simulated")[0]  # one seed is not tested


@pytest.mark.usefixtures("no_figures")
def test_the_methods_count_each_data_set_and_keep_joined_runs_apart(two_labs, tmp_path):
    settings = {"data": two_labs, "task": "left-right", "protocol": "cross-dataset"}
    for model, keep in (("logvar-lda", False), ("mdm", True)):
        out = tmp_path / model
        neurofm.benchmark(models=model, keep_faults=keep, no_controls=True, out=out, **settings)
    text = neurofm.report([tmp_path / "logvar-lda", out], out=tmp_path / "t.md").read_text("utf-8")
    assert re.search(r"of mdm, the data set a gave 72 trials.*?3 subjects, in 1 fold", text)
    assert "of logvar-lda, the data set b gave 48 trials" in text
    assert text.count("taken as they are") == text.count("Bad channels were found") == 2


def test_figures_fit_a_column_and_replace_only_their_own(tmp_path, cli, refused):
    write_tables({"results": scores_of({"mine": 0.1, "../rival": 0})}, tmp_path)
    (folder := tmp_path / "figures").mkdir()
    (taken := folder / "x-a-x-target-data-x_paired-scores.png").write_text("Mine.")
    assert "not this command's" in refused("report", tmp_path, "--figures", folder, "--overwrite")
    assert list(folder.iterdir()) == [taken]

    taken.rename(folder / "mine.png")
    assert "Wrote 3 figures" in cli("report", tmp_path, "--figures", folder)
    for pdf in folder.glob("*.pdf"):
        assert b"/MediaBox [ 0 0 244.8 " in pdf.read_bytes()
        assert b"/Type3" not in pdf.read_bytes()
        assert imread(pdf.with_suffix(".png")).shape[1] == 1020
    assert "--overwrite" in refused("report", tmp_path, "--figures", folder)
    cli("report", tmp_path, "--figures", folder, "--overwrite")
    assert len(list(folder.iterdir())) == 7
    assert "needs --out" in refused("report", tmp_path)
