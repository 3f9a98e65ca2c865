"""Fuzzes the detection of formats, layouts and types. It needs the `fuzz` extra, and is not part of CI.

    python fuzz/readers.py -max_total_time=300 [CORPUS_FOLDER]

Any text must give rows or an InputError of one line, and the same whether it is read whole or in tiny pieces.
"""

import sys
import tempfile
from pathlib import Path
from typing import Any

import atheris
import numpy as np

with atheris.instrument_imports(include=["nestdata"]):
    import nestdata.formats.delimited
    import nestdata.formats.json_lines
    import nestdata.formats.libsvm  # noqa: F401
    from nestcore.errors import InputError
    from nestdata import limits
    from nestdata.intake.training import open_training_data
    from nestdata.new_rows import NewRows
    from nestdata.options import DataOptions

SEEDS = [
    b'Title\n\n,a,b,y\n0,1.5,"x, y",no\n1,NA,"z\nw",yes\n2,3,,no\n',
    b'"a" "b" "y"\n"1" 007 "u" 0\n"2" 12 NA 1\n',
    "sep=;\r\na;b;y\r\n1.234,5 €;12%;1\r\n(3 €);7,5%;0\r\n".encode(),
    b"'2','p','no'\n'3','q','yes'\n",
    b"1\x01\\N\x01a\n2.5\x01u\x01b\n",
    b'a\tb\ty\n$1\t"u\t0\n$2\tv"\t1\n',
    b"1:2 qid:1 2:0.5 # c\n0:1 1:1e3 4:-1\n",
    b"+1 1:1\n-1 3:2\n",
    b'{"a": 1, "b": {"c": "x"}, "y": true}\n{"a": null, "y": false}\n',
]
OPTIONS = [DataOptions(), DataOptions(label="-1"), DataOptions(label="1", quote="none", missing=("0",))]


def read(path: Path, options: DataOptions, size: int) -> Any:
    """The encoding and the rows, or None for a refusal."""
    limits.PIECE_BYTES = limits.BLOCK_CHARACTERS = size
    try:
        data = open_training_data(str(path), options, path.parent)
    except InputError as error:
        if "\n" in str(error):
            raise
        return None
    if data.n_features > 1000:
        return data.n_features
    batches = list(data.batches())
    matrices = [batch.matrix.toarray() for batch in batches]
    rows = np.vstack(matrices)
    assert np.isfinite(rows).all()
    try:
        predicted = sum(
            each.features.shape[0] for each in NewRows(str(path), data.encoding, options).inputs()
        )
    except InputError:
        predicted = len(rows)
    assert predicted >= len(rows)
    labels = [label for batch in batches for label in batch.labels.tolist()]
    return data.encoding.features, labels, [f"{value:.9g}" for value in rows.ravel()]


def check(content: bytes) -> None:
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "data")).write_bytes(content[1:])
        options = OPTIONS[sum(content[:1]) % len(OPTIONS)]
        if (whole := read(path, options, 2**22)) is not None:
            assert whole == read(path, options, 24)


def main() -> None:
    with tempfile.TemporaryDirectory() as seeds:
        for number, seed in enumerate(SEEDS):
            Path(seeds, str(number)).write_bytes(b"\0" + seed if b"y" in seed[:30] else b"\1" + seed)
        atheris.Setup([sys.argv[0], "-max_len=200", "-timeout=20", *sys.argv[1:], seeds], check)
        atheris.Fuzz()


if __name__ == "__main__":
    main()
