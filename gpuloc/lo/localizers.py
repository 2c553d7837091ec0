"""The functionals that PySCF doesn't have, as classes with the interface of `pyscf.lo`."""

from typing import Any

from gpuloc.lo.base import Localizer
from gpuloc.lo.boys import Boys
from gpuloc.lo.edmiston import ER
from gpuloc.lo.ibo import IBO
from gpuloc.lo.pipek import PM

__all__ = ["ER", "IBO", "NDL", "NPL", "PM", "VN", "Boys"]


class NPL(Localizer):
    """Nuclear potential localization (NPL)."""

    method = "npl"


class NDL(Localizer):
    """Nuclear distance localization (NDL)."""

    method = "ndl"


class VN(Localizer):
    """Von Niessen localization, by density fitting in `auxbasis`."""

    method = "vn"
    auxbasis: Any = None

    def _options(self) -> dict[str, Any]:
        return {"auxbasis": self.auxbasis}
