from html.parser import HTMLParser

import numpy as np
import pytest

from nestcore.errors import InputError
from nestdata.encoding.column import Column
from nestdata.encoding.features import Encoding, TableEncoding
from nestdata.encoding.labels import Classes, Quantity
from nestdata.model import Model, StandardErrors
from nestgrad.report.page import write_report
from tests.nestgrad.analysis import simulated
from tests.nestgrad.analysis.simulated import PAPER, START, edit_json, edit_round, write_lines
from tests.support import nestgrad


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.texts = [], [], []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name.endswith(("href", "src"))]

    def handle_data(self, data):
        self.texts.append(data.strip())


def save_model(folder, features=("age", "height"), classes=("no", "yes"), **more):
    table = TableEncoding([Column(name) for name in features], [*features, "label"], True, [])
    labels = Classes.of(classes, literal=True) if classes else Quantity("poisson", 0, True)
    encoding = Encoding(table, labels, "label")
    Model(encoding, np.array([[0.5, -2.0]]), np.zeros(1), **more).save(folder / "model.json")


def write_run(folder, *arguments, **options):
    save_model(simulated.write_run(folder, *arguments, **options))
    return folder


def page_about(folder):
    write_report([folder], folder / "page.html")
    return Page(folder / "page.html")


def test_two_runs_side_by_side_in_one_self_contained_file(tmp_path):
    known = write_run(tmp_path / "a/run", PAPER, "cover", trip_s=0.25)
    remote = write_run(tmp_path / "b/run", PAPER, "uncoded", remote=True)
    edit_json(
        known / "summary.json", validation={"rows": 9, "log_loss": 0.25, "accuracy": 0.875, "auc": None}
    )

    assert nestgrad("report", known, remote).stdout.strip() == str(known / "report.html")
    page = Page(known / "report.html")
    assert page.tags.count("svg") == 3 + 2 * 2
    assert all(link.startswith(("#", "data:")) for link in page.links)
    assert {"a/run", "b/run", "cover, tolerance 3", "0.875", "height", "-2.000"} <= set(page.texts)
    assert "Validation AUC" not in page.texts
    assert "the injected delays, plus 500 ms of measured overhead" in page.texts
    assert any(text.startswith("fitted to this run") for text in page.texts)


def test_users_text_stays_text(tmp_path):
    name = r'_<i> $\frac$ & "日本"'
    markup = "</td><script>alert(1)</script> {{ 7 * 7 }}"
    folder = write_run(tmp_path / name, PAPER, rounds=3, data=markup)
    errors = StandardErrors(np.ones((1, 2)), np.ones(1))
    save_model(folder, [markup, "two\nlines\ud800"], ["<u>", markup], standard_errors=errors)
    curve = {"class": "<u>", "auc": 0.5, "roc": [[0, 0], [1, 1]], "calibration": [[0.5, 0.5]]}
    edit_json(folder / "summary.json", validation_curves=[curve], standard_errors={"notes": ["<i>"]})
    edit_round(folder, 2, query="<i>")
    write_lines(
        folder / "faults.jsonl", [{"format": 1, "time": START + 1, "fault": "kill", "target": markup}]
    )
    write_report([folder, write_run(tmp_path / "other", PAPER, rounds=3)], tmp_path / "page.html")
    page = Page(tmp_path / "page.html")

    assert not {"script", "i", "u"} & set(page.tags)
    assert {markup, r"two\nlines\ud800", f"chaos fault 1: kill, {markup}"} <= set(page.texts)
    assert page.texts.count(name) == 5 + 3  # five places in the page, two legends and a plot's title


def test_a_run_killed_after_one_diverged_round(tmp_path):
    folder = write_run(tmp_path / "run", PAPER, workers=1, tolerance=0, rounds=1, remote=True)
    edit_round(folder, 1, objective=None)
    (folder / "summary.json").unlink()
    (folder / "model.json").unlink()
    write_report([folder], tmp_path / "page.html")
    texts = Page(tmp_path / "page.html").texts

    assert "unfinished: still running, or stopped early" in texts
    assert "none: too few rounds to fit the delay model" in texts


def test_the_model_with_its_intervals_curves_and_choice_of_c(tmp_path):
    folder = write_run(tmp_path / "run", PAPER, rounds=3)
    save_model(folder, standard_errors=StandardErrors(np.array([[np.nan, 0.25]]), np.ones(1)))
    edit_json(
        folder / "summary.json",
        validation_curves=[{"class": "yes", "auc": 0.75, "roc": [[0, 0.5]], "calibration": [[0.4, 0.5]]}],
        standard_errors={"notes": ["The penalty shrinks the estimates."]},
        tuning={
            "Cs": [0.1, "inf"],
            "folds": 2,
            "metric": "log_loss",
            "scores": [0.4, None],
            "best_C": 0.1,
            "fold_scores": [[0.3, 0.5], [0.5, None]],
            "converged": [True, False],
        },
    )
    texts = page_about(folder).texts

    assert {"-2.490 to -1.510", "not estimated", "The penalty shrinks the estimates."} <= set(texts)
    assert {"chosen: C = 0.1", "held-out log loss", "yes: AUC 0.7500", "observed share"} <= set(texts)
    assert texts.index("height") < texts.index("age")


def test_another_family_has_a_deviance_and_no_classes(tmp_path):
    folder = write_run(tmp_path / "run", PAPER, rounds=3, classes=0)
    save_model(folder, classes=[], family="poisson")
    edit_json(
        folder / "summary.json",
        log_loss=None,
        deviance=1.25,
        validation={"rows": 9, "deviance": 1.5},
        validation_curves=[{"calibration": [[1, 1.2], [4, 3.9]]}],
    )
    texts = set(page_about(folder).texts)

    assert {"Mean deviance", "1.25", "Validation deviance", "1.5", "observed mean", "-2.000"} <= texts
    assert not {"Log loss", "For class", "ROC"} & texts


def test_a_run_that_was_resumed_on_another_cluster(tmp_path):
    folder = write_run(tmp_path / "run", PAPER, rounds=8)
    pool = {"format": 2, "scheme": "pool", "workers": 2, "tolerance": 1, "groups": 2, "responders": [0, 1]}
    for number, query in ((1, "hessian"), (2, "gradient")):
        edit_round(
            folder,
            number,
            **pool,
            query=query,
            progress_s=[[1, 2, 3], [2]],
            used=[[0, 1, 2], [0]],
            own=[2, 1],
        )
    texts = set(page_about(folder).texts)

    assert {"pool, tolerance 1, then nested, tolerance 3", "2, then 8", "Kinds of round"} <= texts
    assert {"from round 3: nested, 8 workers, tolerance 3", "Hessian round", "done for another"} <= texts


def test_it_never_overwrites_a_file_of_another_kind(tmp_path):
    folder = write_run(tmp_path / "run", PAPER, rounds=1)
    with pytest.raises(InputError, match=r"ends in \.html"):
        write_report([folder], folder / "model.json")
    with pytest.raises(InputError, match="at least one run"):
        write_report([], tmp_path / "page.html")
