"""Reading the folder that a run leaves behind, whether it finished, was killed or is still going."""

import os
from dataclasses import asdict, dataclass, replace
from pathlib import Path

from nestcore.delays import Faults
from nestcore.errors import InputError
from nestcore.pickles import loads_released_pickles
from nestcore.records.faults import ChaosFault, read_faults
from nestcore.records.files import RunFiles
from nestcore.records.rounds import Layout, Round, read_rounds
from nestcore.records.summary import Outcome, read_description, read_summary


@loads_released_pickles
@dataclass(frozen=True, slots=True)
class Run:
    """`scheme`, `workers` and `tolerance` are those of the latest start. Each round has its own `layout`."""

    folder: Path
    data: str
    rows: int
    features: int
    data_bytes: int
    scheme: str
    workers: int
    tolerance: int
    seed: int
    optimizer: str
    faults: Faults | None
    """What was injected, or None if the workers were remote and the main node could not know."""
    outcome: Outcome | None
    """None until the run has ended."""
    rounds: list[Round]
    chaos: list[ChaosFault]
    classes: int = 2
    """0 where the labels are quantities."""
    family: str = "logistic"

    @property
    def layout(self) -> Layout:
        return Layout(self.scheme, self.workers, self.tolerance)

    def parts(self) -> list["Run"]:
        """The run split into rounds whose times are comparable, having one layout and one kind of query.

        The part with the most rounds comes first, and of equal ones the earlier.
        """
        alike: dict[tuple[Layout, str], list[Round]] = {}
        for line in self.rounds:
            alike.setdefault((line.layout, line.query), []).append(line)
        parts = [replace(self, rounds=rounds, **asdict(layout)) for (layout, _), rounds in alike.items()]
        return sorted(parts, key=lambda part: -len(part.rounds))


def read_run(path: str | os.PathLike[str]) -> Run:
    """Read the folder given to `--out`. Naming one of the files in it will do as well."""
    folder = Path(path)
    if folder.is_file() and folder in RunFiles(folder.parent).of_main_node:
        folder = folder.parent
    files = RunFiles(folder)
    summary = read_summary(files.summary) if files.summary.is_file() else None
    if not summary and not files.run.is_file():
        problem = "holds neither run.json nor summary.json" if folder.is_dir() else "is not a folder"
        raise InputError(f"{folder} {problem}: name the --out folder of `nestgrad train` or `mainnode`")
    description = summary.description if summary else read_description(files.run)
    if not (rounds := read_rounds(files.rounds, description.layout)):
        raise InputError(f"{files.rounds} holds no finished round: let the run go on, then try again")
    return Run(
        folder=folder,
        data=description.data,
        rows=description.rows,
        features=description.features,
        data_bytes=description.data_bytes,
        **asdict(description.layout),
        seed=description.settings["seed"],
        optimizer=description.settings["optimizer"],
        faults=description.faults,
        outcome=summary.outcome if summary else None,
        rounds=rounds,
        chaos=read_faults(files.faults),
        classes=description.classes,
        family=str(description.settings.get("family", "logistic")),
    )
