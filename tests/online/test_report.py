"""The report of a served loop whose server is away."""

import pytest

import pyomo_nmpc as nmpc
from pyomo_nmpc.online.client.link import Link
from tests.browser import browser  # noqa: F401
from tests.online.conftest import study
from tests.reports import Report


def serve_with_outage(rig, monkeypatch, samples, loop=None, steps=30):
    """The server stops and starts between two reads, so that exactly these samples have no connection."""
    read = Link.read
    count = iter(range(steps))

    def reading(link, tags):
        sample = next(count)
        if sample == samples.start:
            rig.server.stop()
        elif sample == samples.stop:
            rig.server.start()
        return read(link, tags)

    monkeypatch.setattr(Link, "read", reading)
    loop = loop or study().loop
    return nmpc.serve(loop.controller, loop.estimator, tags=rig.tags, steps=steps)


@pytest.mark.slow
def test_no_connection_for_22_of_30_samples(rig, browser, tmp_path, monkeypatch):  # noqa: F811
    report = Report(browser, serve_with_outage(rig, monkeypatch, range(8, 30)), tmp_path / "report")
    assert (report.verdict, report.cards["samples"], report.bad_cards["without a connection"]) == ("not ok", "30", "22")
    assert "holding in 22 of 30 samples: no connection" in report.remarks
    assert [row[-3:] for row in report.tables["Events"] if "mode" in row] == [["22", "mode", "holding: no connection"]]
    assert "Estimation error" not in report.tables  # nobody knows the true values
