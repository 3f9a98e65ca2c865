"""With a formula, one more pass learns its knots and the combinations of levels that occur."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

from nestdata.encoding.features import Encoding, TableEncoding
from nestdata.formulas.learning import Learner, Survey
from nestdata.intake.executor import Executor, Pass
from nestdata.intake.parsing import numbers_and_codes
from nestdata.intake.reader import PieceReader, PlacedPiece
from nestdata.intake.split import Split


@dataclass(frozen=True)
class SurveyPass(Pass[Survey | None]):
    split: Split
    encoding: Encoding
    """Still without its design."""

    result_type = Survey | None

    @property
    def table(self) -> TableEncoding:
        assert isinstance(self.encoding.inputs, TableEncoding)
        return self.encoding.inputs

    @cached_property
    def learner(self) -> Learner:
        schema, table = self.split.schema, self.table
        assert schema.roles.formula
        columns = table.number_names, table.text_levels
        return Learner(
            schema.roles.formula, *columns, schema.options.is_penalised, len(self.encoding.classes)
        )

    def run(self, placed: PlacedPiece, reader: PieceReader) -> Survey | None:
        return Survey.merged(self._surveys(placed, reader))

    def _surveys(self, placed: PlacedPiece, reader: PieceReader) -> Iterator[Survey | None]:
        blocks, parsed = self.split.rows(placed, reader)
        recodings = self.table.recodings(parsed.findings.evidence.levels)
        for segments in blocks:
            reader.advanced(0)
            for segment in segments:
                columns = self.table.by_name(*numbers_and_codes(segment), recodings)
                yield self.learner.survey(columns, segment.weights)

    def fits(self, placed: PlacedPiece, result: Survey | None) -> bool:
        return result is None or self.learner.fits(result)


def with_design(survey: SurveyPass, pieces: Sequence[PlacedPiece], executor: Executor) -> TableEncoding:
    learner = survey.learner  # which refuses a formula that is too large, before any work
    surveys = (result for _, result in executor.map(survey, pieces))
    return survey.table.with_design(learner.design(Survey.merged(surveys)))
