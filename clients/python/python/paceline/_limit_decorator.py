"""Wraps a function of any kind so that each call runs under a permit."""

import functools
import inspect
from collections.abc import AsyncGenerator, Callable, Generator
from contextlib import AbstractAsyncContextManager, AbstractContextManager
from typing import Any, TypeVar, cast

from ._maps.arguments import is_async

Function = TypeVar("Function", bound=Callable[..., Any])


def limited(
    function: Function,
    acquire: Callable[[], AbstractContextManager[object]],
    acquire_async: Callable[[], AbstractAsyncContextManager[object]],
) -> Function:
    """Returns a function of the same kind. A generator holds its permit until it ends."""

    def call(*args: Any, **kwargs: Any) -> Any:
        with acquire():
            return function(*args, **kwargs)

    def generate(*args: Any, **kwargs: Any) -> Generator[Any, Any, Any]:
        with acquire():
            return (yield from function(*args, **kwargs))

    async def call_async(*args: Any, **kwargs: Any) -> Any:
        async with acquire_async():
            return await function(*args, **kwargs)

    async def generate_async(*args: Any, **kwargs: Any) -> AsyncGenerator[Any, Any]:
        # There is no `yield from` here, so sent values and exceptions are passed on explicitly.
        async with acquire_async():
            generator = function(*args, **kwargs)
            step = generator.asend(None)
            while True:
                try:
                    value = await step
                except StopAsyncIteration:
                    return
                try:
                    sent = yield value
                except BaseException as error:
                    step = generator.athrow(error)
                else:
                    step = generator.asend(sent)

    if not callable(function):
        raise TypeError(f"limit() decorates a function, not {type(function).__name__}")
    wrapper: Callable[..., Any] = call
    if is_async(function):
        wrapper = call_async
    elif inspect.isasyncgenfunction(function):
        wrapper = generate_async
    elif inspect.isgeneratorfunction(function):
        wrapper = generate
    return cast(Function, functools.wraps(function)(wrapper))
