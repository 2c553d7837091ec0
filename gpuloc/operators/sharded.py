"""Operators shared out among processes. L is a sum over them, so each part just adds.

The solver runs on the leading process alone. Through `ask(name, *arguments)` it has every other
process call that method of its `Shard`, and gets their answers as host arrays.
"""

import itertools
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np

from gpuloc.device import Array, Device, namespace, to_host
from gpuloc.operators.objective import Driver
from gpuloc.operators.protocol import Operators, Point, Product

# (own work, name, *arguments) → (the result of the own work, the others' answers)
Ask = Callable[..., tuple[Any, list[Any]]]


class Shard:
    """One serving process' operators, with the points and Hessians that the leader refers to."""

    def __init__(self, operators: Operators, h: Driver, device: Device) -> None:
        self.operators, self.h, self.device = operators, h, device
        self.kept: dict[int, Any] = {}

    def at(self, key: int, rotation: np.ndarray, error: float, dropped: list[int]) -> Any:
        for old in dropped:
            self.kept.pop(old, None)
        for old_point in self.kept.values():
            if isinstance(old_point, Point):
                old_point.release()
        point = self.kept[key] = self.operators.at(self.device.put(rotation), self.h, error)
        return to_host(point.diagonals), to_host(point.lagrangian), point.error

    def final_value(self, key: int) -> float:
        return float(self.kept[key].final_value())

    def coupling(self, key: int) -> Any:
        coupling = self.kept[key].coupling()
        return () if coupling is None else (to_host(coupling),)

    def patches(self, key: int, groups: np.ndarray, whole: bool) -> np.ndarray:
        return to_host(self.kept[key].patches(self.device.put(groups), whole))

    def hessian(self, key: int, name: int, dtype: Any) -> None:
        self.kept[name] = self.kept[key].hessian(dtype)

    def product(self, name: int, step: np.ndarray) -> np.ndarray:
        return to_host(self.kept[name](self.device.put(step)))


class Sharded:
    """The leader's own operators and everyone else's, as one set."""

    def __init__(self, own: Operators, ask: Ask) -> None:
        self.own, self.ask = own, ask
        self.n, self.storage, self.costly = own.n, own.storage, own.costly
        self._keys = itertools.count()
        self._dropped: list[int] = []

    def key_for(self, holder: Any) -> int:
        """A name for a remote object, which is dropped some time after `holder` is."""
        key = next(self._keys)
        weakref.finalize(holder, self._dropped.append, key)
        return key

    def at(self, rotation: Array, h: Driver, error: float = 0.0) -> "ShardedPoint":
        xp, handle = namespace(rotation), _Handle()
        key = self.key_for(handle)
        dropped = [self._dropped.pop() for _ in range(len(self._dropped))]
        own, others = self.ask(
            lambda: self.own.at(rotation, h, error), "at", key, to_host(rotation), error, dropped
        )
        point = ShardedPoint(
            rotation,
            h,
            xp.concatenate([own.diagonals, *(xp.asarray(d) for d, _, _ in others)], axis=1),
            own.lagrangian + sum(xp.asarray(g) for _, g, _ in others),
            max([own.error, *(error for _, _, error in others)]),
        )
        point.operators, point.own, point.key, point.handle = self, own, key, handle
        return point


class _Handle:
    """Something to hang a finalizer on."""


class ShardedPoint(Point):
    operators: Sharded
    own: Point
    key: int
    handle: _Handle

    @property
    def value_noise(self) -> float:
        return self.own.value_noise + super().value_noise

    def final_value(self) -> float:
        own, others = self.operators.ask(self.own.final_value, "final_value", self.key)
        return float(own + sum(others))

    def release(self) -> None:
        self.own.release()

    def coupling(self) -> Array | None:
        own, others = self.operators.ask(self.own.coupling, "coupling", self.key)
        if own is None or not all(others):
            return None
        return own + sum(self.xp.asarray(other) for (other,) in others)

    def patches(self, groups: Array, whole: bool = False) -> Array:
        own, others = self.operators.ask(
            lambda: self.own.patches(groups, whole), "patches", self.key, to_host(groups), whole
        )
        return self.xp.concatenate([own, *map(self.xp.asarray, others)], axis=3)

    def hessian(self, dtype: Any) -> Product:
        xp, ask, handle = self.xp, self.operators.ask, _Handle()
        name = self.operators.key_for(handle)
        local, _ = ask(lambda: self.own.hessian(dtype), "hessian", self.key, name, dtype)

        def product(step: Array, _keep: _Handle = handle) -> Array:
            own, others = ask(lambda: local(step), "product", name, to_host(step))
            return own + sum(map(xp.asarray, others))

        return product
