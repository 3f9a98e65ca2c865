"""The data sets that come with scikit-learn."""

from nestcore.errors import InputError
from nestdata.formats.arrays import DensePart
from nestdata.formats.blocks import Part

PREFIX = "sample:"
_LOADERS = {
    "sample:breast-cancer": "load_breast_cancer",
    "sample:iris": "load_iris",
    "sample:digits": "load_digits",
}


def open_sample(source: str) -> Part:
    if source not in _LOADERS:
        raise InputError(f"there is no {source}; the samples are {', '.join(_LOADERS)}")
    from sklearn import datasets

    sample = getattr(datasets, _LOADERS[source])()
    names = [str(name) for name in sample.feature_names]
    return DensePart(source, "scikit-learn sample", sample.data, {"target": sample.target}, names)
