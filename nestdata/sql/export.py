"""A model as one SELECT with the columns of `nestgrad predict`."""

from collections.abc import Sequence

from nestcore.errors import InputError
from nestcore.wording import listed
from nestdata.encoding.features import Encoding, TableEncoding
from nestdata.model import Model
from nestdata.sql.cells import read_columns, read_number
from nestdata.sql.dialects import Dialect
from nestdata.sql.links import INVERSE_LINKS, softmax
from nestdata.sql.query import NestedSelect, number, total
from nestdata.sql.scores import Scores


def export_sql(model: Model, dialect: Dialect, table_name: str, ids: Sequence[str] = ()) -> str:
    """`ids` are columns that are copied to the start of the result."""
    encoding, query = model.encoding, NestedSelect(dialect, table_name)
    if not isinstance(table := encoding.inputs, TableEncoding):
        raise InputError("cannot export a model of sparse rows, as its features are not columns with names")
    if dialect.ignores_case:
        _check_names([column.name for column in table.columns])
    copied = [(name, query.add("id", query.raw(name))) for name in ids]
    offset, exposure = (
        name and query.add("number", read_number(query, name))
        for name in (encoding.offset_column, encoding.exposure_column)
    )
    terms = Scores(query, table.terms, read_columns(query, table))
    scores = []
    for coef, intercept in zip(model.coef, model.intercept, strict=True):
        start = [f"CAST({number(intercept)} AS DOUBLE PRECISION)", *([offset] if offset else [])]
        scores.append(query.add("score", total([*start, *terms.addends(coef)])))
    query.next_layer()
    results = _results(query, model, scores)
    if exposure:
        results = [f"CASE WHEN {exposure} >= 0 THEN {exposure} * ({mean}) END" for mean in results]
    return query.select([*copied, *zip(model.prediction_names, results, strict=True)])


def _check_names(names: Sequence[str]) -> None:
    seen: dict[str, str] = {}
    for name in names:
        if (other := seen.setdefault(name.lower(), name)) != name:
            raise InputError(
                f"cannot export the columns {listed([other, name])}, which only --dialect postgresql tells "
                "apart; rename one and train again"
            )


def _results(query: NestedSelect, model: Model, scores: list[str]) -> list[str]:
    classes = _class_literals(query, model.encoding)
    if len(scores) > 1:
        best, probabilities = softmax(query, scores)
        branches = [f"WHEN {score} THEN {label}" for score, label in zip(scores, classes, strict=True)]
        return [f"CASE {best} {' '.join(branches)} END", *probabilities]
    mean, complement = INVERSE_LINKS[model.loss.link.name](query, scores[0])
    if not classes:
        return [mean]
    return [
        f"CASE {mean} > {complement} WHEN TRUE THEN {classes[1]} WHEN FALSE THEN {classes[0]} END",
        complement,
        mean,
    ]


def _class_literals(query: NestedSelect, encoding: Encoding) -> list[str]:
    """Whole numbers stay numbers. Any other class is its text, as `predict` prints it."""
    if all(type(label) is int and abs(label) < 2**63 for label in encoding.classes):
        return list(map(str, encoding.classes))
    return list(map(query.string, encoding.spellings))
