"""What the report still reads from here."""

from dataclasses import dataclass
from pathlib import Path

from nestcore.records.files import MODEL_FORMAT, RunFiles
from nestcore.records.reading import list_of, number, read_record
from nestcore.records.rounds import Event, Round
from nestcore.records.run import Run, read_run
from nestcore.records.summary import Outcome

__all__ = ["Event", "Model", "Outcome", "Round", "Run", "read_model", "read_run"]


@dataclass(frozen=True, slots=True)
class Model:
    classes: list[str]
    features: list[str]
    coef: list[list[float]]


def read_model(folder: Path) -> Model | None:
    """The names and coefficients in a run's `model.json`, if it has written one."""
    path = RunFiles(folder).model
    if not path.is_file():
        return None
    record = read_record(path, MODEL_FORMAT)
    model = Model(
        record.get("classes", list_of(str)),
        record.get("features", list_of(str)),
        record.get("coef", list_of(list_of(number))),
    )
    outputs = 1 if len(model.classes) <= 2 else len(model.classes)
    if [len(row) for row in model.coef] != [len(model.features)] * outputs:
        raise record.damaged('"coef" does not match "classes" and "features"')
    return model
