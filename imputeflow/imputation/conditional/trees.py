"""Donors from the leaves of regression and classification trees."""

import numpy as np
from pydantic import Field
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

from imputeflow.autologging import without_autologging
from imputeflow.imputation.conditional.model import CATEGORIES, NUMBERS, ConditionalModel
from imputeflow.imputation.conditional.predictive import Pools, Predictive, Sampled, runs_of
from imputeflow.imputation.conditional.regression import Regression
from imputeflow.plan.limits import Trees
from imputeflow.section import Section


class CartOptions(Section):
    min_leaf: int = Field(default=5, ge=1)


class ForestOptions(CartOptions):
    trees: Trees = 10


class Cart(ConditionalModel):
    """Grow a tree on a bootstrap sample, and copy a value from the cell's leaf. Burgette and Reiter (2010).

    The bootstrap stands for the draw of parameters.
    """

    Options = CartOptions
    column_types = (*NUMBERS, *CATEGORIES)
    title = "classification and regression trees"
    copies_donors = True

    def fit(self, regression: Regression, rng: np.random.Generator) -> Predictive:
        rows = len(regression.y)
        return _leaf_pools(regression, rng, rng.integers(rows, size=rows), self.options.min_leaf, None)


class RandomForest(Cart):
    """Each cell takes a donor from its leaf in one tree, chosen at random. Doove, van Buuren and Dusseldorp
    (2014), with the forest grown on a bootstrap sample as in Shah et al. (2014)."""

    Options = ForestOptions
    title = "random forests"

    def fit(self, regression: Regression, rng: np.random.Generator) -> Predictive:
        rows = len(regression.y)
        sample = rng.integers(rows, size=rows)
        forest = [
            _leaf_pools(regression, rng, rng.choice(sample, rows), self.options.min_leaf, 0.7)
            for _ in range(self.options.trees)
        ]
        start = np.concatenate([tree.start + number * rows for number, tree in enumerate(forest)])
        pools = Pools(
            np.concatenate([t.values for t in forest]), start, np.concatenate([t.size for t in forest])
        )
        return Sampled(
            lambda rng, cells: pools.sample(
                rng, cells + regression.cell_count * rng.integers(len(forest), size=len(cells))
            )
        )


def _leaf_pools(
    regression: Regression,
    rng: np.random.Generator,
    sample: np.ndarray,
    min_leaf: int,
    features: float | None,
) -> Pools:
    grower = DecisionTreeClassifier if regression.is_categorical else DecisionTreeRegressor
    tree = grower(min_samples_leaf=min_leaf, max_features=features, random_state=int(rng.integers(2**31)))
    y = regression.y if regression.is_categorical else (regression.y - regression.centre) / regression.scale
    # Weights, not repeated rows, so that a leaf holds `min_leaf` different donors.
    rows, copies = np.unique(sample, return_counts=True)
    with without_autologging():
        tree.fit(regression.x_fit[rows], y[rows], sample_weight=copies)
    leaves = tree.apply(regression.x_fit[sample])
    order = np.argsort(leaves, kind="stable")
    return Pools(regression.y[sample[order]], *runs_of(leaves[order], tree.apply(regression.x_new)))
