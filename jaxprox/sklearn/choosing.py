"""What the estimators that choose their own `alpha` share."""

from typing import Any, NamedTuple, Self

import numpy as np
from sklearn.base import is_classifier
from sklearn.model_selection import check_cv
from sklearn.utils.metadata_routing import UNUSED, MetadataRouter, MethodMapping

from jaxprox.core.trees import take
from jaxprox.paths.path import Path, path
from jaxprox.runtime.lanes import on_host
from jaxprox.sklearn.base import Data, LinearEstimator
from jaxprox.validation.criteria import scores_of
from jaxprox.validation.result import CrossValidation


class Choice(NamedTuple):
    """A point of a path, and the fitted attributes that tell how it was chosen."""

    path: Path
    place: int
    attributes: dict[str, Any]

    @classmethod
    def by_criterion(
        cls, data: Data, criterion: str, loss: Any, penalty: Any, *rest: Any, **options: Any
    ) -> "Choice":
        points = path(loss, penalty, *rest, **options)
        scores = scores_of(loss, penalty, points, criterion, data.weights.sum(), data.X.shape[1])
        return cls(points, int(np.argmin(scores)), {"scores_": scores})

    @classmethod
    def by_folds(
        cls, result: CrossValidation, one_standard_error: bool, tie: float = 0
    ) -> "Choice":
        """The fewest nonzeros within `tie` standard errors of the lowest error, in any setting."""
        index = result.index_1se if one_standard_error else result.index
        if tie and result.second_results and not one_standard_error:
            errors, spread = on_host((result.errors, result.standard_errors))
            ties = [
                (count, error, setting, place)
                for setting, one in enumerate(result.second_results)
                for place, (count, error) in enumerate(
                    zip(*on_host((one.path.nonzeros, one.errors)), strict=True)
                )
                if error <= errors[index] + tie * spread[index]
            ]
            *_, setting, index = min(ties)
            result = result.second_results[setting]
        second = {f"{name}_": float(value) for name, value in (result.second or {}).items()}
        return cls(result.path, index, {"fold_errors_": np.asarray(result.fold_errors)} | second)

    @property
    def x(self) -> Any:
        return take(on_host(self.path.x), self.place)

    def fitted(self) -> dict[str, Any]:
        name, grid = (
            ("alpha", self.path.lams) if self.path.sizes is None else ("size", self.path.sizes)
        )
        values = np.asarray(grid)
        return self.attributes | {f"{name}_": values[self.place].item(), f"{name}s_": values}


class ValidatedEstimator(LinearEstimator):
    """One with the parameters `cv` and `criterion`."""

    __metadata_request__fit = {"groups": UNUSED}  # it is the splitter's to ask for

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, *, groups: Any = None, offset: Any = None
    ) -> Self:
        """Choose and fit. `groups` goes to the splitter, and `offset` to the linear predictor."""
        return self._fit(X, y, sample_weight, offset, groups)

    def get_metadata_routing(self) -> Any:
        router = MetadataRouter(owner=type(self).__name__).add_self_request(self)
        if not hasattr(self.cv, "get_metadata_routing"):
            return router
        return router.add(
            splitter=self.cv, method_mapping=MethodMapping().add(caller="fit", callee="split")
        )

    def _splits(self, X: Any, y: np.ndarray, weights: np.ndarray, groups: Any) -> list[Any] | None:
        if self.criterion is not None:
            return None
        splitter = check_cv(self.cv, y, classifier=is_classifier(self))
        splits = list(splitter.split(X, y) if groups is None else splitter.split(X, y, groups))
        for number, (train, _) in enumerate(splits if is_classifier(self) else []):
            for label in np.setdiff1d(y, y[train][weights[train] > 0]).tolist()[:1]:
                raise ValueError(
                    f"The training rows of fold {number} lack class {label!r}, which has "
                    f"{np.sum(y == label)} of the samples. Merge or drop it, or use other folds."
                )
        return splits
