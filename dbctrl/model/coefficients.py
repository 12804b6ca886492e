"""Numbers that may depend on time, in each of the forms that QuTiP takes."""

import inspect
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeGuard

import numpy as np
import torch
from jaxtyping import Complex
from torch import Tensor, nn

from dbctrl.errors import InputError, warn
from dbctrl.model.convert import as_tensor, to_numpy
from dbctrl.model.formula import Formula
from dbctrl.model.held import Held, as_numbers
from dbctrl.model.lost_gradients import GradientWatch
from dbctrl.model.types import Args, ArrayLike, CoefficientLike, TimeFunction

_FORMS = "a number, a function of t, a string such as 'cos(w*t)', or an array with tlist="
_MANY_TIMES = 1000  # from here on, a function is first tried on all of them at once


class Coefficient(nn.Module):
    """A number that may depend on time and on the trajectory."""

    varies = True  # in time
    interpolates = False  # between checked samples, which it may overshoot
    ensemble: int | None = None  # the count of trajectories that have values of their own

    def at(self, times: Sequence[float]) -> Complex[Tensor, "#batch time column"]:
        """The values. Only the entries of an operator make more than one column."""
        raise NotImplementedError

    def member(self, index: int) -> "Coefficient":
        """That of one trajectory."""
        return _Member(self, index) if self.ensemble else self

    def with_args(self, args: Args) -> "Coefficient":
        """With `args` for the names that it was not given itself."""
        return self

    @property
    def knots(self) -> np.ndarray:
        """The times of the samples that it is made from, if any."""
        return np.concatenate([[], *(part.knots for part in self.children() if _is_part(part))])


def _is_part(module: nn.Module) -> TypeGuard[Coefficient]:
    return isinstance(module, Coefficient)


class _Member(Coefficient):
    def __init__(self, whole: Coefficient, index: int) -> None:
        super().__init__()
        self.whole, self.index = whole, index

    def at(self, times: Sequence[float]) -> Complex[Tensor, "#batch time column"]:
        return self.whole.at(times)[self.index, None]


class Constant(Coefficient):
    """One number, or one for each trajectory."""

    varies = False

    def __init__(self, values: Held) -> None:
        super().__init__()
        self.values = values
        self.ensemble = len(values()) if values().ndim else None

    def at(self, times: Sequence[float]) -> Complex[Tensor, "#batch time column"]:
        values = self.values.forward().to(torch.complex128)
        return values.reshape(-1, 1, 1).expand(-1, len(times), 1)

    def member(self, index: int) -> "Constant":
        return Constant(self.values.member(index))


class Pulse(Coefficient):
    """Samples at the times `tlist`, joined by a cubic spline and held beyond them, as in QuTiP."""

    interpolates = True

    def __init__(self, values: Held, tlist: ArrayLike, name: str) -> None:
        super().__init__()
        self.values, self.tlist = values, as_tensor(tlist, "tlist").real.detach().cpu().numpy()
        self._spline: tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]] | None = None
        if self.tlist.shape != values().shape:
            raise InputError(
                f"{name} has {len(values())} values but tlist has shape {list(self.tlist.shape)}; "
                "give one value for each time"
            )
        if (np.diff(self.tlist) <= 0).any():
            raise InputError("tlist is out of order; pass rising times")

    @property
    def knots(self) -> np.ndarray:
        return self.tlist

    def at(self, times: Sequence[float]) -> Complex[Tensor, "#batch time column"]:
        from scipy.interpolate import make_interp_spline

        values, count = self.values.forward().to(torch.complex128), len(self.tlist)
        inside = np.clip(times, self.tlist[0], self.tlist[-1])
        # The spline is linear in its samples, so that of the identity carries their gradients.
        samples = np.eye(count) if values.requires_grad else to_numpy(values)
        if self._spline is None or not np.array_equal(self._spline[0], samples):
            spline = make_interp_spline(self.tlist, samples, k=min(3, count - 1))
            self._spline = (samples.copy(), spline)
        result = torch.from_numpy(self._spline[1](inside)).to(values)
        return (result @ values if values.requires_grad else result)[None, :, None]


class Function(Coefficient):
    """f(t), f(t, args) or f(t, **args). It returns one number, or one for each trajectory."""

    def __init__(self, function: TimeFunction, name: str, args: Args) -> None:
        super().__init__()
        if args and hasattr(function, "replace_arguments"):  # one of QuTiP's coefficients
            function = function.replace_arguments(dict(args))
        self.function, self.name, self.args, self._warned = function, name, dict(args or {}), False
        self.positional, self.keywords = _arguments(function, args)
        live = (value for value in (args or {}).values() if isinstance(value, Tensor))
        self._live = nn.ModuleList(Held(value, value) for value in live if value.requires_grad)
        self.example = self._example()
        if self.example is not None:
            shape = _stacked([self.example], name)[0].squeeze().shape
            self.ensemble = shape[0] if len(shape) == 1 else None

    def with_args(self, args: Args) -> "Function":
        return Function(self.function, self.name, {**(args or {}), **self.args})

    @property
    def knots(self) -> np.ndarray:
        return np.concatenate([[], *_knots_in(self.function)])

    def _example(self) -> ArrayLike | None:
        """The value at time 0, where it need not be defined if the run starts elsewhere."""
        try:
            with np.errstate(all="ignore"), torch.no_grad():
                return self._called([0.0])[0]
        except InputError:
            raise
        except (ValueError, ArithmeticError, LookupError):
            return None

    def at(self, times: Sequence[float]) -> Complex[Tensor, "#batch time column"]:
        values = self.finite(times)
        if values[0].numel() != (self.ensemble or 1):
            raise InputError(
                f"{self.name} returns shape {list(values.shape[1:])} at t={times[0]:g}; return "
                "one number at every time, or one for each trajectory"
            )
        return values.reshape(len(times), -1).T[..., None]

    def finite(self, times: Sequence[float]) -> Complex[Tensor, "time ..."]:
        values = self._sampled(times)
        if not values.isfinite().all():
            index = int((~values.isfinite()).nonzero()[0, 0])
            raise InputError(
                f"{self.name} is NaN or infinite at t={times[index]:g}; make it finite throughout "
                "the run"
            )
        return values

    def _sampled(self, times: Sequence[float]) -> Complex[Tensor, "time ..."]:
        many = len(times) >= _MANY_TIMES and not torch.is_grad_enabled()
        if many and (values := self._at_once(np.array(times))) is not None:
            return values
        if self._warned or not torch.is_grad_enabled():
            return _stacked(self._called(times), self.name)
        with GradientWatch() as watch:
            returned = self._called(times)
        values = _stacked(returned, self.name)
        if loss := watch.loss(values):
            self._warned = True
            warn(f"{self.name} {loss}, or detach the tensor if that is meant")
        return values

    def _at_once(self, times: np.ndarray) -> Complex[Tensor, " time"] | None:
        """For a function that takes an array, and treats each time in it as it would alone."""
        try:
            with warnings.catch_warnings(action="ignore"):
                values = np.asarray(self._function_of(times.copy()), np.complex128)
            checked = [*range(0, len(times), len(times) // 16), int(abs(values).argmax())]
            alone = _stacked(self._called(times[checked].tolist()), self.name).numpy()
            if values.shape == times.shape and np.allclose(values[checked], alone, 1e-12, 0):
                return torch.from_numpy(values)
        except Exception:  # whatever a function of one time makes of an array
            pass
        return None

    def _function_of(self, time: Any) -> Any:
        return self.function(time, *self.positional, **self.keywords)

    def _called(self, times: Sequence[float]) -> list[ArrayLike]:
        try:
            try:
                return list(map(self._function_of, times))
            except (TypeError, AttributeError):  # torch.cos and modules take tensors only
                tensors = torch.tensor(times, dtype=torch.float64)
                return list(map(self._function_of, tensors))
        except (TypeError, KeyError) as error:
            raise InputError(
                f"{self.name} fails on a time ({type(error).__name__}: {error}); pass a function "
                "f(t), or give the other arguments of f(t, args) or f(t, w) as args={...}"
            ) from error
        except RuntimeError as error:
            if "requires grad" not in str(error):
                raise
            raise InputError(
                f"{self.name} hands NumPy a tensor that needs a gradient; use torch's functions, "
                "or detach the tensor"
            ) from error


def _knots_in(function: Any) -> Iterator[np.ndarray]:
    """Of a task's tables, SciPy's interpolants and QuTiP's arrays, which show them when pickled."""
    origin = type(function).__module__
    if origin.startswith("scipy.interpolate"):
        yield np.ravel(getattr(function, "x", getattr(function, "t", ())))
    elif origin.startswith("qutip") and hasattr(function, "replace_arguments"):
        _, *state = function.__reduce__()
        parts = [part for group in state if isinstance(group, tuple) for part in group]
        parts += [inner for part in parts if isinstance(part, tuple) for inner in part]
        if type(function).__name__ == "InterCoefficient":
            yield next(part for part in parts if isinstance(part, np.ndarray) and part.ndim == 1)
        for part in parts:
            yield from _knots_in(part)
    elif isinstance(knots := getattr(function, "knots", None), np.ndarray):
        yield knots


def _arguments(
    function: TimeFunction, args: Args
) -> tuple[tuple[dict[str, Any], ...], dict[str, Any]]:
    """What follows t in a call: `args` as a whole, or those of them that the function names."""
    given = dict(args or {})
    try:
        called = function.forward if isinstance(function, nn.Module) else function
        others = list(inspect.signature(called).parameters.values())[1:]
    except (TypeError, ValueError):  # a built-in function
        return (), {}
    if any(other.kind == other.VAR_KEYWORD for other in others):
        return (), given
    if others and others[0].kind == others[0].POSITIONAL_OR_KEYWORD:
        name, required = others[0].name, others[0].default is others[0].empty
        if name not in given and (required or (name == "args" and given)):
            return (given,), {}
    return (), {other.name: given[other.name] for other in others if other.name in given}


def _stacked(values: list[ArrayLike], name: str) -> Complex[Tensor, "time ..."]:
    if all(isinstance(value, int | float | complex | np.number) for value in values):
        return torch.from_numpy(np.array(values, dtype=np.complex128))
    if any(value is None for value in values):
        raise InputError(f"{name} returns None at some times; return a number at every time")
    parts = [
        value if isinstance(value, Tensor) else as_tensor(value, f"the value of {name}")
        for value in values
    ]
    if len({(part.dtype, part.shape) for part in parts}) > 1:
        parts = list(torch.broadcast_tensors(*(part.to(torch.complex128) for part in parts)))
    return torch.stack(parts).to(torch.complex128)


def as_coefficient(
    given: CoefficientLike, name: str, args: Args = None, tlist: ArrayLike | None = None
) -> Coefficient:
    """An array is a pulse if `tlist` gives its times, and else a constant for each trajectory."""
    if isinstance(given, str):
        return Function(Formula(given, name, args or {}), name, args)
    if callable(given):
        return Function(given, name, args)
    values = as_numbers(given, name, _FORMS)
    if values.ndim > 1 or not values.numel() or not values.isfinite().all():
        raise InputError(f"{name}={given!r} is not allowed; use {_FORMS}")
    held = Held(given, values.to(torch.complex128))
    return Pulse(held, tlist, name) if tlist is not None and values.ndim else Constant(held)
