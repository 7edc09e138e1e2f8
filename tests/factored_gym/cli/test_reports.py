"""Measures on the command line, logs of episodes, the page for other readers, and sweeps."""

import csv
import json
from html.parser import HTMLParser
from pathlib import Path

import pytest

import factored_gym as fg
from tests.shops import shop

CODE = """
import factored_gym as fg
from tests.shops import base_stock, shop

def strict(most=0.05):
    model = shop(discount=0.9, name="<script>alert(1)</script>", start={"stock": 6, "due": 2})
    measures = [*model.measures, fg.Measure("<b>orders & co", ["order"], lambda order: order > 0)]
    return model.replace(measures=measures, requirements=[fg.Requirement("lost", at_most=most, per="asked")])

def rule(model):
    return fg.RulePolicy(model, base_stock, level=12)
"""


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], ""
        self.feed(Path(path).read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_page_has_the_findings_and_keeps_names_as_text(run):
    Path("mine.py").write_text(CODE)
    flags = "--planner exact --baseline mine.py:rule --report page.html --episodes 200 --max-steps 40 --json"
    code, out, _ = run(f"plan mine.py:strict {flags}")
    data, page = json.loads(out), Page("page.html")
    assert (code, data["plan"]["requirements"][0]["level"]["mean"]) == (0, pytest.approx(0.05))
    lost = fg.Estimate(**data["evaluation"]["measures"]["lost"], n=200)
    for words in ["more than the present rule", str(lost), "lost per asked at most 0.05", "<b>orders & co", "<script>"]:
        assert words in page.text
    assert page.tags.isdisjoint({"script", "b", "link"})
    assert [source[:22] for source in page.sources] == ["data:image/png;base64,"] * 2


def test_the_page_of_a_poor_plan_says_so(run):
    flags = "--option basis=[[]] --option rounds=1 --episodes 20 --report page.html"
    run(f"plan SysAdminRing-v0 --set n_machines=4 {flags}")
    text = Page("page.html").text
    assert "Do not rely on this plan" in text
    assert "less than the task's rule of thumb" in text


def test_measures_are_shown_and_episodes_logged(run):
    shop().save("shop.json")
    assert "measures: holding, lost, asked" in run("describe shop.json")[1]
    out = run("evaluate shop.json --policy myopic --episodes 5 --max-steps 10 --trajectories log.csv --logged 2")[1]
    assert str(fg.evaluate(fg.MyopicPolicy(shop()), shop(), 5, max_steps=10).measures["asked"]) in out
    with open("log.csv") as file:
        demands = [int(row["demand"]) for row in csv.DictReader(file)]
    assert demands == fg.trajectories(fg.MyopicPolicy(shop()), shop(), 2, max_steps=10)["demand"].tolist()


def test_a_sweep_passes_each_value_as_a_setting(run):
    Path("mine.py").write_text(CODE)
    code, out, _ = run("sweep mine.py:strict --over most=0.05,0.1 --planner exact --episodes 50 --max-steps 40 --json")
    tight, loose = json.loads(out)["summary"]
    assert (code, tight["most"], loose["most"]) == (0, 0.05, 0.1)
    assert tight["lost_mean"] < loose["lost_mean"]
    assert loose["loss_mean"] > 0


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("sweep SysAdminRing-v0 --over n_machines=", "a list of values"),
        ("sweep SysAdminRing-v0 --over n_machines=3,4 --set n_machines=3", "given twice"),
        ("plan SysAdminRing-v0 --report same --trajectories same", "would overwrite"),
        ("plan mine.py:strict --planner alp", "ALP cannot keep requirements"),
    ],
)
def test_mistakes_are_named(run, command, message):
    Path("mine.py").write_text(CODE)
    code, _, err = run(command)
    assert code == 2
    assert message in err
