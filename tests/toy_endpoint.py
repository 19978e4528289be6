"""An endpoint from another package: the gain between two columns, with its own engine and model."""

import numpy as np

from imputeflow.blocks import Exhibit, PageSection, Plot, Rank, Topic
from imputeflow.endpoint import Endpoint
from imputeflow.endpoint_summary import EndpointSummary, Missing
from imputeflow.errors import require_columns
from imputeflow.extend import AnalysisModel, Engine
from imputeflow.figures import figure, svg
from imputeflow.imputation.engine import Draw
from imputeflow.pooling.fit import Fit
from imputeflow.statistics import Place, Statistic
from imputeflow.tables import ResultTable


class GainSummary(EndpointSummary):
    key = "gain"
    unit = "pupils"

    pupils: int
    untested: int

    @property
    def missing(self):
        return Missing(self.untested, self.pupils, "second tests")

    def assuming(self, stated, is_imputed, outcomes):
        return ["an untested pupil gained as a tested one did"]

    def to_tables(self):
        yield ResultTable.of_rows(["Pupils", "n"], [["Never tested again", str(self.untested)]])

    def to_sections(self, context):
        with figure(4, 2) as drawn:
            drawn.add_subplot().bar(["tested", "untested"], [self.pupils - self.untested, self.untested])
            plot = Plot(svg(drawn, "Pupils by whether they were tested"), "Who sat the second test.")
        yield PageSection("gain", "The two tests", [*self.to_tables(), plot], Rank.OUTCOME)

    def to_methods(self, context):
        return {Topic.POPULATION: [f"{self.pupils} pupils sat the first test."]}

    def to_statistics(self, context):
        yield Statistic(Place(context.name, level="Never tested again"), "n", self.untested, 0, "disposition")

    def to_exhibits(self, context, statistics):
        count = statistics.text(Place(context.name, level="Never tested again"), "{}", "n")
        yield Exhibit("disposition", "Pupils Tested", ResultTable.of_rows(["", "n"], [["Untested", count]]))


class Gain(Endpoint):
    Summary = GainSummary
    follows_analyses = False

    before: str
    after: str

    @classmethod
    def claims(cls, keys):
        return "before" in keys

    @property
    def columns(self):
        return self.before, self.after

    @property
    def default_engine(self):
        return "gain_deck"

    @property
    def engine_kinds(self):
        return ("gain",)

    def prepared(self, dataset):
        require_columns(self.columns, dataset.columns, ("trial",))
        return dataset, ()

    def summarise(self, dataset, sets):
        untested = dataset.frame[self.after].isna()
        return GainSummary(
            outcome=self.after,
            endpoint="the gain between two tests",
            pupils=len(untested),
            untested=untested.sum(),
        )


class GainDeck(Engine):
    title = "an approximate Bayesian bootstrap of the gains"
    completes = "gain"

    def __init__(self, problem, options):
        super().__init__(problem, options)
        self.keys = problem.endpoint

    def draw(self, rng):
        before, after = (self.dataset.frame[name].to_numpy() for name in self.keys.columns)
        gains, rows = (after - before)[~np.isnan(after)], self.cells[self.keys.after]
        return Draw({self.keys.after: before[rows] + rng.choice(rng.choice(gains, len(gains)), len(rows))})


class MeanGain(AnalysisModel):
    text = "the mean gain"

    def __init__(self, request, options):
        self.columns = request.endpoint.columns

    def fit(self, table):
        gains = table.values[self.columns[1]] - table.values[self.columns[0]]
        gains = gains[~np.isnan(gains)]
        n = len(gains)
        return Fit(
            ("gain",), np.array([gains.mean()]), np.array([[gains.var(ddof=1) / n]]), np.array([n - 1]), n
        )
