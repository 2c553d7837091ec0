"""Operators shared out among processes. L is a sum over them, so each part just adds.

The solver runs on the root process alone. Through `ask(name, *arguments)` it has every other
process call that method of its `Shard`, and gets their answers as host arrays.
"""

import itertools
import weakref
from collections.abc import Callable
from dataclasses import fields
from typing import Any

import numpy as np

from gpuloc.device import Array, Device, namespace, to_host
from gpuloc.operators.near import NearPairs
from gpuloc.operators.objective import Objective
from gpuloc.operators.protocol import Operators, Point, Product

# (own work, name, *arguments) → (the result of the own work, the others' answers)
Ask = Callable[..., tuple[Any, list[Any]]]


class Shard:
    """One serving process' operators, with the points and Hessians that the root refers to."""

    def __init__(self, operators: Operators, h: Objective, device: Device) -> None:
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

    def value(self, rotation: np.ndarray) -> float:
        return self.operators.value(self.device.put(rotation), self.h)

    def coupling(self, key: int) -> Any:
        coupling = self.kept[key].coupling()
        return () if coupling is None else (to_host(coupling),)

    def blocks(self, key: int, groups: np.ndarray, accuracy: float) -> np.ndarray:
        return to_host(self.kept[key].blocks(self.device.put(groups), accuracy))

    def closeness(self, key: int) -> np.ndarray:
        return to_host(self.kept[key].closeness())

    def near_hessian(self, key: int, arrays: list[np.ndarray], batch: int) -> np.ndarray:
        return to_host(self.kept[key].near_hessian(NearPairs(*map(self.device.put, arrays)), batch))

    def hessian(self, key: int, name: int, dtype: Any) -> None:
        self.kept[name] = self.kept[key].hessian(dtype)

    def product(self, name: int, step: np.ndarray, error: np.ndarray) -> np.ndarray:
        allowed = self.device.put(error) if error.ndim else float(error)
        return to_host(self.kept[name](self.device.put(step), allowed))


class Sharded:
    """The root's own operators and everyone else's, as one set."""

    def __init__(self, own: Operators, ask: Ask) -> None:
        self.own, self.ask = own, ask
        self.n, self.storage, self.expensive_gradient = own.n, own.storage, own.expensive_gradient
        self.large = own.large
        self._keys = itertools.count()
        self._dropped: list[int] = []

    def key_for(self, holder: Any) -> int:
        """A name for a remote object, which is dropped some time after `holder` is."""
        key = next(self._keys)
        weakref.finalize(holder, self._dropped.append, key)
        return key

    def at(self, rotation: Array, h: Objective, error: float = 0.0) -> "ShardedPoint":
        xp, handle = namespace(rotation), _Handle()
        key = self.key_for(handle)
        dropped = [self._dropped.pop() for _ in range(len(self._dropped))]
        own, others = self.ask(
            lambda: self.own.at(rotation, h, error), "at", key, to_host(rotation), error, dropped
        )
        return ShardedPoint(
            operators=self,
            own=own,
            large=self.large,
            key=key,
            handle=handle,
            rotation=rotation,
            h=h,
            diagonals=xp.concatenate([own.diagonals, *(xp.asarray(d) for d, _, _ in others)], 1),
            lagrangian=own.lagrangian + sum(xp.asarray(g) for _, g, _ in others),
            error=max([own.error, *(error for _, _, error in others)]),
        )

    def value(self, rotation: Array, h: Objective) -> float:
        own, others = self.ask(lambda: self.own.value(rotation, h), "value", to_host(rotation))
        return float(own + sum(others))


class _Handle:
    """Something to hang a finalizer on."""


class ShardedPoint(Point):
    def __init__(
        self, *, operators: Sharded, own: Point, key: int, handle: _Handle, **common: Any
    ) -> None:
        super().__init__(**common)
        self.operators, self.own, self.key, self.handle = operators, own, key, handle

    @property
    def value_roundoff(self) -> float:
        return self.own.value_roundoff + super().value_roundoff

    def release(self) -> None:
        super().release()
        self.own.release()

    def coupling(self) -> Array | None:
        own, others = self.operators.ask(self.own.coupling, "coupling", self.key)
        if own is None or not all(others):
            return None
        return own + sum(self.xp.asarray(other) for (other,) in others)

    def blocks(self, groups: Array, accuracy: float) -> Array:
        own, others = self.operators.ask(
            lambda: self.own.blocks(groups, accuracy), "blocks", self.key, to_host(groups), accuracy
        )
        return self.xp.concatenate([own, *map(self.xp.asarray, others)], axis=3)

    def closeness(self) -> Array:
        own, others = self.operators.ask(self.own.closeness, "closeness", self.key)
        return own + sum(map(self.xp.asarray, others))

    def near_hessian(self, pairs: NearPairs, batch: int) -> Array:
        arrays = [to_host(getattr(pairs, field.name)) for field in fields(pairs)]
        own, others = self.operators.ask(
            lambda: self.own.near_hessian(pairs, batch), "near_hessian", self.key, arrays, batch
        )
        return own + sum(map(self.xp.asarray, others))

    def hessian(self, dtype: Any) -> Product:
        xp, ask, handle = self.xp, self.operators.ask, _Handle()
        name = self.operators.key_for(handle)
        local, _ = ask(lambda: self.own.hessian(dtype), "hessian", self.key, name, dtype)

        def product(step: Array, error: "float | Array" = 0.0, _keep: Any = handle) -> Array:
            sent = to_host(step), to_host(error)
            own, others = ask(lambda: local(step, error), "product", name, *sent)
            return own + sum(map(xp.asarray, others))

        return product
