from neurofm import parallel


def test_a_log_file_gets_whole_lines_and_quick_work_gets_none(capsys, monkeypatch):
    assert list(parallel.progress(range(3), desc="Quick")) == [0, 1, 2]
    monkeypatch.setattr(parallel, "_LOG_SECONDS", 1e-9)
    for _ in parallel.progress(range(2), desc="Outer"):
        list(parallel.progress(range(1), desc="Inner"))
    lines = capsys.readouterr().err.split("\n")
    assert [line.partition(",")[0] for line in lines] == [
        *("Inner: 1 of 1", "Outer: 1 of 2", "Inner: 1 of 1", "Outer: 2 of 2", "")
    ]
    assert all(line.isprintable() for line in lines)
