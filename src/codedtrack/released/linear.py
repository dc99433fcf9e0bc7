"""Released names of the two readers of model files, on today's one."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from codedtrack.common.errors import InputError
from codedtrack.common.estimation.sparse import Csr, csr
from codedtrack.common.models.linear.file import ModelReader
from codedtrack.common.models.linear.sparse import SparseModel, sparse_of


class TooBig(InputError):
    """Nothing raises it: a model that is too big to be dense is read as sparse."""


class SparseReader(ModelReader):
    def sparse_model(self, fields: Mapping[str, Any]) -> SparseModel:
        reader = ModelReader(self._where, self._folder)
        reader.is_large = True
        model = reader.model(fields)
        return model if isinstance(model, SparseModel) else sparse_of(model)

    def matrix(self, name: str, value: object) -> Csr:
        given = super().matrix(name, value)
        return csr(np.atleast_2d(given) if isinstance(given, np.ndarray) else given)
