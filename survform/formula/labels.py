"""Indexes of labels. pandas takes longer to infer the dtype of a few words than to copy it."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import pandas as pd

_FEW = 100


def index_of(labels: Sequence[Any]) -> pd.Index:
    """``pd.Index(labels)``, which the caller may change."""
    if 0 < len(labels) <= _FEW and all(type(label) is str for label in labels):
        return _of_words(tuple(labels)).copy(deep=True)
    return pd.Index(labels, tupleize_cols=False)


@lru_cache(maxsize=64)
def _of_words(words: tuple[str, ...]) -> pd.Index:
    return pd.Index(list(words))
