"""The methods of a ROC experiment: ours by name, and a user's own map functions."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from .._base.types import Array
from .._inputs.cubes import Cube, as_frame
from .methods import Method, method_named
from .reduction import Reduction


def as_methods(methods: Any) -> dict[str, Method]:
    if isinstance(methods, str) or callable(methods):
        methods = [methods]
    if isinstance(methods, Mapping):
        named = list(methods.items())
    else:
        named = [
            (m if isinstance(m, str) else getattr(m, "__name__", "custom"), m) for m in methods
        ]
    if not named:
        raise ValueError("methods is empty; name at least one")
    if len(dict(named)) < len(named):
        raise ValueError(
            f"methods repeats a name: {[name for name, _ in named]}; pass a dict to name them"
        )
    return {
        str(name): Method(_UserMap(str(name), m), label=str(name))
        if callable(m)
        else next(iter(method_named(m).values()))
        for name, m in named
    }


@dataclass(frozen=True)
class _UserMap:
    name: str
    function: Callable[..., Any]

    def __call__(self, source: Reduction, ncomps: Sequence[Any]) -> list[Array]:
        return [self._map(source, ncomps[0], sign) for sign in source.signs]

    def _map(self, source: Reduction, ncomp: Any, sign: int) -> Array:
        setting, parameters = source.setting, inspect.signature(self.function).parameters
        residuals, angles = (
            source.residuals(ncomp, sign).load() * source.observation.scale,
            sign * setting.angles,
        )
        options = {"fwhm": setting.fwhm} if "fwhm" in parameters else {}
        required = [
            name
            for name, p in parameters.items()
            if p.default is p.empty and p.kind < p.VAR_POSITIONAL and name != "fwhm"
        ]
        takes_angles = len(required) > 1
        if not takes_angles:
            residuals = setting.rotation.whole(Cube(residuals), angles, constant_is_gap=True)
        cube = residuals[0] if len(residuals) == 1 else residuals
        result = self.function(*((cube, angles) if takes_angles else (cube,)), **options)
        image = as_frame(result, f"the result of method {self.name}")
        if image.shape != setting.region.shape:
            raise ValueError(
                f"method {self.name} must return a map of shape {setting.region.shape}, "
                f"not {image.shape}"
            )
        return image
