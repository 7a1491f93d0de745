"""`@parallel` and `@async_parallel`, which give a function its own maps."""

import contextlib
import functools
import pkgutil
from collections.abc import AsyncGenerator, Awaitable, Callable, Generator, Iterable, Mapping
from typing import Any, Generic, ParamSpec, Self, TypeVar, Unpack, cast, overload

from . import local
from .arguments import check_names, is_async
from .awaiting import AnyIterable
from .local_plan import AsyncOptions, SyncOptions
from .results import ItemResult, ParallelResult

P = ParamSpec("P")
R = TypeVar("R")

_WINDOW_NAMES = {"batch_size", "window_size"}
# With the last three, `inspect` tells other decorators and frameworks whether a function is async.
_COPIED_ATTRIBUTES = (*functools.WRAPPER_ASSIGNMENTS, "__code__", "__defaults__", "__kwdefaults__")


class _Decorated:
    """A function with default options. It binds and pickles as the function itself would."""

    __name__: str
    __qualname__: str
    __wrapped__: Callable[..., Any]

    def __init__(self, function: Callable[..., Any], defaults: Mapping[str, Any]) -> None:
        functools.update_wrapper(cast("Callable[..., Any]", self), function, _COPIED_ATTRIBUTES)
        self._defaults = defaults

    def __reduce__(self) -> tuple[Any, ...]:
        # The function cannot be pickled by its own name once that name refers to this object.
        with contextlib.suppress(AttributeError, ImportError, ValueError):
            name = f"{self.__module__}:{self.__qualname__}"
            if pkgutil.resolve_name(name).__wrapped__ is self.__wrapped__:
                return pkgutil.resolve_name, (name,)
        return type(self), (self.__wrapped__, {})

    def __repr__(self) -> str:
        return f"<parallel {self.__wrapped__!r}>"

    def _bind(self, instance: object, owner: type | None) -> Self:
        bind = getattr(type(self.__wrapped__), "__get__", None)
        bound = self.__wrapped__ if bind is None else bind(self.__wrapped__, instance, owner)
        return self if bound is self.__wrapped__ else type(self)(bound, self._defaults)

    def _options(self, overrides: Mapping[str, Any]) -> dict[str, Any]:
        replaced = _WINDOW_NAMES if _WINDOW_NAMES & overrides.keys() else set()
        kept = {name: value for name, value in self._defaults.items() if name not in replaced}
        return {**kept, **overrides}


class ParallelFunction(_Decorated, Generic[P, R]):
    """A function that `@parallel` has given maps."""

    def __call__(self, /, *args: P.args, **kwargs: P.kwargs) -> R:
        result: R = self.__wrapped__(*args, **kwargs)
        return result

    def __get__(self, instance: object, owner: type | None = None) -> "ParallelFunction[..., R]":
        return self._bind(instance, owner)

    def map(self, items: Iterable[Any], **options: Unpack[SyncOptions]) -> ParallelResult[R]:
        """As `parallel_map`. The options override the decorator's."""
        function: Callable[..., R] = self
        return local.parallel_map(function, items, **self._options(options))

    def starmap(
        self, items: Iterable[Iterable[Any]], **options: Unpack[SyncOptions]
    ) -> ParallelResult[R]:
        """As `parallel_starmap`."""
        return local.parallel_starmap(self, items, **self._options(options))

    def stream(
        self, items: Iterable[Any], **options: Unpack[SyncOptions]
    ) -> Generator[ItemResult[R], None, None]:
        """As `parallel_iter`."""
        function: Callable[..., R] = self
        return local.parallel_iter(function, items, **self._options(options))


class AsyncParallelFunction(_Decorated, Generic[P, R]):
    """A coroutine function that `@async_parallel` has given maps."""

    async def __call__(self, /, *args: P.args, **kwargs: P.kwargs) -> R:
        result: R = await self.__wrapped__(*args, **kwargs)
        return result

    def __get__(
        self, instance: object, owner: type | None = None
    ) -> "AsyncParallelFunction[..., R]":
        return self._bind(instance, owner)

    async def map(
        self, items: AnyIterable[Any], **options: Unpack[AsyncOptions]
    ) -> ParallelResult[R]:
        """As `async_parallel_map`. The options override the decorator's."""
        return await local.async_parallel_map(self.__wrapped__, items, **self._options(options))

    async def starmap(
        self, items: AnyIterable[Iterable[Any]], **options: Unpack[AsyncOptions]
    ) -> ParallelResult[R]:
        """As `async_parallel_starmap`."""
        return await local.async_parallel_starmap(self.__wrapped__, items, **self._options(options))

    def stream(
        self, items: AnyIterable[Any], **options: Unpack[AsyncOptions]
    ) -> AsyncGenerator[ItemResult[R], None]:
        """As `async_parallel_iter`."""
        return local.async_parallel_iter(self.__wrapped__, items, **self._options(options))


@overload
def parallel(fn: Callable[P, R], **options: Unpack[SyncOptions]) -> ParallelFunction[P, R]: ...
@overload
def parallel(
    fn: None = None, **options: Unpack[SyncOptions]
) -> Callable[[Callable[P, R]], ParallelFunction[P, R]]: ...
def parallel(fn: Callable[..., Any] | None = None, **options: Unpack[SyncOptions]) -> Any:
    """Gives a function `.map`, `.starmap` and `.stream`, with these options as their defaults.

    A direct call works as before, and is not paced.
    """
    check_names(options, SyncOptions.__optional_keys__)
    if fn is None:
        return functools.partial(parallel, **options)
    if is_async(fn):
        raise TypeError("the function is async: use @async_parallel")
    return ParallelFunction(fn, options)


@overload
def async_parallel(
    fn: Callable[P, Awaitable[R]], **options: Unpack[AsyncOptions]
) -> AsyncParallelFunction[P, R]: ...
@overload
def async_parallel(
    fn: None = None, **options: Unpack[AsyncOptions]
) -> Callable[[Callable[P, Awaitable[R]]], AsyncParallelFunction[P, R]]: ...
def async_parallel(fn: Callable[..., Any] | None = None, **options: Unpack[AsyncOptions]) -> Any:
    """As `parallel`, for a coroutine function."""
    check_names(options, AsyncOptions.__optional_keys__)
    if fn is None:
        return functools.partial(async_parallel, **options)
    return AsyncParallelFunction(fn, options)
