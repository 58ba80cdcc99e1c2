"""In a real Jupyter kernel: the tutorials' notebooks, what objects show, and progress bars."""

import os
import runpy
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

DOCS = Path(__file__).parent.parent / "docs"
SCRIPT = runpy.run_path(str(DOCS / "tutorial" / "make_notebooks.py"))


def executed(notebook, folder):
    """The outputs of each cell of code, and all that the kernel has sent to update one."""
    updates = []

    class Client(NotebookClient):
        def process_message(self, message, cell, index):
            if message["msg_type"] == "update_display_data":
                updates.append(message["content"]["data"]["text/plain"])
            return super().process_message(message, cell, index)

    environment = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
    Client(notebook, timeout=500, resources={"metadata": {"path": str(folder)}}).execute(env=environment)
    return [cell.outputs for cell in notebook.cells if cell.cell_type == "code"], updates


def shown(outputs, kind):
    return [output.data[kind] for output in outputs if kind in output.get("data", {})]


def complaints(cells):
    texts = [output.text for outputs in cells for output in outputs if output.get("name") == "stderr"]
    return [text for text in texts if "compiling its kernels" not in text]


@pytest.mark.parametrize(("page", "name"), SCRIPT["NOTEBOOKS"].items())
def test_a_notebook_is_made_from_its_page(page, name):
    text = (SCRIPT["TARGET"] / name).read_text(encoding="utf-8")
    assert text == SCRIPT["notebook_of"]((DOCS / "tutorial" / page).read_text(encoding="utf-8")), "make_notebooks.py"
    nbformat.validate(nbformat.reads(text, 4))


@pytest.mark.parametrize(
    ("page", "name"),
    [("index.md", "tutorial.ipynb"), pytest.param("fitting.md", "fitting.ipynb", marks=pytest.mark.slow)],
)
def test_a_notebook_runs_and_draws_each_picture_of_its_page(page, name, tmp_path):
    cells, _ = executed(nbformat.read(SCRIPT["TARGET"] / name, 4), tmp_path)
    pictures = [picture for outputs in cells for picture in shown(outputs, "image/png")]
    assert len(pictures) == (DOCS / "tutorial" / page).read_text(encoding="utf-8").count("\n![")
    assert [text for text in complaints(cells) if "FitWarning" not in text] == []


CELLS = {
    "start": """
import mhe, pyomo_nmpc as nmpc, time
from flowsheets import cstr
m = cstr.build()
system = nmpc.System(m, inputs=[m.flow, m.QK], parameters=[m.k10])
def controller():
    cost = nmpc.Tracking(setpoints={"cB": 1.0}, move_weights={"flow": 1e-3, "QK": 1e-8})
    return nmpc.Controller(system, sample_time=20, horizon=5, cost=cost, strategy=nmpc.SQP())
def estimator():
    return mhe.EKF(system, sample_time=20, measurements={"T": 0.1}, process_noise={"T": 0.05})
def study():
    slowly = nmpc.Scenario(setpoints={"cB": lambda t: time.sleep(0.001) or 1.0}, measurement_noise={"T": 0.1})
    plant = nmpc.Simulator(system, sample_time=20)
    return nmpc.Study(nmpc.ClosedLoop(plant, controller(), estimator(), scenario=slowly), steps=4)
""",
    "system": "system",
    "controller": "controller()",
    "estimator": "estimator()",
    "move": "controller().step(system.nominal)",
    "estimate": "estimator().step({'T': 114})",
    "run": "run = study().loop.run(30); run",
    "plot": "run.plot()",
    "quiet": "_ = study().loop.run(2, progress=False)",
    "replay": "data = run.frame.set_index('time')[['flow', 'QK', 'T']]; _ = nmpc.replay(estimator(), data)",
    "fit": "mhe.fit(system, data, estimate=['k10'], measurements={'T': 0.1}, starts=2)",
    "campaign": "campaign = nmpc.sweep(study, runs=3, workers=1); campaign",
    "outcomes": "print(*campaign.table['status'])",
    "stored": "def varied(): return nmpc.Study(study().loop, steps=2)\n_ = nmpc.sweep(varied, directory='stored')",
    "edited": """
def varied(): return nmpc.Study(study().loop, steps=3)
try:
    nmpc.sweep(varied, directory='stored')
except nmpc.DataError as error:
    print(error)
""",
}


@pytest.mark.slow
def test_objects_and_progress_show_in_a_kernel(tmp_path):
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(code) for code in CELLS.values()])
    cells, updates = executed(notebook, tmp_path)
    outputs = dict(zip(CELLS, cells, strict=True))
    assert [text for text in complaints(cells) if "FitWarning" not in text] == []
    assert outputs["outcomes"][0].text.split() == ["ok"] * 3
    assert "study" in outputs["edited"][0].text  # the stored runs are not taken for those of the new one
    for name in ("system", "controller", "estimator", "move", "estimate", "run", "fit", "campaign"):
        assert "<table" in shown(outputs[name], "text/html")[-1], name
    for name in ("move", "run", "fit", "campaign"):
        assert "<img" in shown(outputs[name], "text/html")[-1], name
    for name, total in {"run": 30, "replay": 30, "fit": 2, "campaign": 3}.items():
        assert f'<progress value="{total}" max="{total}"' in shown(outputs[name], "text/html")[0], name
    assert any(text.startswith("Closed loop") and "30 of 30" not in text for text in updates)
    assert outputs["quiet"] == []
    assert len(shown(outputs["plot"], "image/png")) == 1
