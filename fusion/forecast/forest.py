"""Boosted regression trees as plain arrays. LightGBM fits them, and is not needed to use them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.numerics.compiled import kernel

_LEAF, _BLOCK_ROWS = -1, 256
_SETTINGS = {"min_data_in_leaf": 60, "feature_fraction": 0.4, "max_bin": 63, "num_threads": 1, "verbose": -1}


class Forest(NamedTuple):
    """The sum of some trees. A row goes on to the next node if its `feature` is at most `value`, and otherwise to
    `right`. A leaf has no feature, and `value` is its output.
    """

    roots: Array
    feature: Array
    value: Array
    right: Array
    missing_left: Array

    @staticmethod
    def of(columns: Sequence[Any]) -> "Forest":
        """Raises ValueError unless every path ends at a leaf."""
        kinds = np.int32, np.int32, np.float32, np.int32, np.int8
        forest = Forest(*(np.array(each, kind) for each, kind in zip(columns, kinds, strict=True)))
        roots, feature, value, right, _ = forest
        if roots.ndim != 1 or feature.ndim != 1 or {each.shape for each in forest[1:]} != {feature.shape}:
            raise ValueError("its columns differ in length")
        inner, count = np.flatnonzero(feature != _LEAF), len(feature)
        onward = (right[inner] > inner) & (right[inner] < count) & (feature[inner] >= 0)
        if not (onward.all() and ((roots >= 0) & (roots < count)).all() and np.isfinite(value).all()):
            raise ValueError("a node leads nowhere")
        return forest

    def predict(self, rows: Array) -> Array:
        assert self.feature.max() < rows.shape[1]
        return _predict(*self, np.ascontiguousarray(rows, np.float32))

    def shifted(self, by: float) -> "Forest":
        """With one more tree, which is a single leaf."""
        leaf = len(self.feature), _LEAF, by, 0, 0
        return Forest.of([np.append(column, last) for column, last in zip(self, leaf, strict=True)])


def averaged(forests: Sequence[Forest]) -> Forest:
    firsts = np.cumsum([0, *(len(each.feature) for each in forests)])
    parts = [
        each._replace(
            roots=each.roots + first,
            right=np.where(each.feature == _LEAF, 0, each.right + first),
            value=np.where(each.feature == _LEAF, each.value / len(forests), each.value),
        )
        for each, first in zip(forests, firsts, strict=False)
    ]
    return Forest.of([np.concatenate(column) for column in zip(*parts, strict=True)])


def fitted(quantile: float, rounds: int, leaves: int, rate: float, seed: int, data: tuple[Array, Array]) -> Forest:
    """For that quantile of the targets. `data` are the rows and their targets."""
    import lightgbm

    objective = {"objective": "l1"} if quantile == 0.5 else {"objective": "quantile", "alpha": quantile}
    settings = _SETTINGS | objective | {"learning_rate": rate, "num_leaves": leaves, "seed": seed}
    booster = lightgbm.train(settings | {"force_col_wise": True}, lightgbm.Dataset(*data), rounds)
    return from_lightgbm(booster.dump_model())


def from_lightgbm(dump: dict[str, Any]) -> Forest:
    roots, nodes = [], list[list[Any]]()

    def add(node: dict[str, Any]) -> None:
        if "split_feature" not in node:
            nodes.append([_LEAF, node["leaf_value"], 0, 0])
            return
        limit = min(node["threshold"], 1e30)
        left = node["default_left"] if node["missing_type"] == "NaN" else limit >= 0  # or it is taken as 0
        nodes.append(own := [node["split_feature"], limit, 0, left])
        add(node["left_child"])
        own[2] = len(nodes)
        add(node["right_child"])

    for tree in dump["tree_info"]:
        roots.append(len(nodes))
        add(tree["tree_structure"])
    return Forest.of([roots, *zip(*nodes, strict=True)])


@kernel
def _predict(roots: Array, feature: Array, value: Array, right: Array, missing_left: Array, rows: Array) -> Array:
    out = np.zeros(len(rows))
    for first in range(0, len(rows), _BLOCK_ROWS):  # so that both the tree and the rows stay in cache
        for root in roots:
            for row in range(first, min(first + _BLOCK_ROWS, len(rows))):
                node = root
                while feature[node] != _LEAF:
                    x = rows[row, feature[node]]
                    node = node + 1 if x <= value[node] or (x != x and missing_left[node]) else right[node]
                out[row] += value[node]
    return out
