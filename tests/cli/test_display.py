import logging

from ctrecon.cli.display import progress_of


def test_a_pause_does_not_set_the_time_left(monkeypatch, caplog):
    clock = iter([0, 100, 200])
    monkeypatch.setattr("ctrecon.cli.display.time.monotonic", lambda: next(clock))
    with caplog.at_level(logging.INFO, "ctrecon"), progress_of("Work") as progress:
        for done in (100, 199, 200):
            progress(done, 500)
    assert caplog.messages[-1] == "Work: 40 %, 0:10:00 left"
