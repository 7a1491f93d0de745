"""The servers that share one job store, and what each was doing when it was killed."""

import asyncio
import random
from asyncio import FIRST_COMPLETED
from collections import Counter
from collections.abc import Awaitable, Callable, Iterator, Sequence
from contextlib import contextmanager
from enum import Enum
from pathlib import Path
from typing import TypeVar

import grpc
from soak.assertions import expect, wait_until
from soak.server import Server, launch

T = TypeVar("T")

# A kill waits this many seconds at most for the phase that it aims at, which may not come.
AIM_SECONDS = 0.15
# The share of rounds in which the next server is also killed, while it opens the store.
STARTING_SHARE = 0.1


class Phase(Enum):
    SUBMITTING = "submitting"
    RUNNING = "running"
    READING = "reading"
    STEERING = "stopping, resuming or deleting"
    STARTING = "starting"


class Replica:
    """One server process, and the calls and tasks that are open on it."""

    def __init__(self, server: Server) -> None:
        self.server = server
        self.is_killed = False
        self._open = Counter[Phase]()
        self._began = {phase: asyncio.Event() for phase in Phase}

    @contextmanager
    def during(self, phase: Phase) -> Iterator[None]:
        self._open[phase] += 1
        self._began[phase].set()
        try:
            yield
        finally:
            self._open[phase] -= 1

    async def await_next(self, phase: Phase) -> None:
        self._began[phase].clear()
        await self._began[phase].wait()

    async def kill(self) -> list[Phase]:
        """Returns the phases that the kill interrupted."""
        expect(self.server.process.returncode is None, "a server runs until it is killed")
        phases = list(+self._open)
        self.is_killed = True
        await self.server.kill()
        self.server.expect_clean_log()
        return phases


class Group:
    def __init__(self, binary: str, flags: Sequence[str], folders: Sequence[Path]) -> None:
        """Each folder is for one replica, and for those that replace it."""
        self.kills = Counter[Phase]()
        self._binary = binary
        self._flags = flags
        self._folders = folders
        self._latest: dict[Path, Replica] = {}
        self._changed = asyncio.Condition()

    async def start(self) -> None:
        for folder in self._folders:
            await self._start(folder)

    async def stop(self) -> None:
        for replica in self._latest.values():
            await replica.server.kill()

    def show_logs(self) -> None:
        for replica in self._latest.values():
            replica.server.show_log_end()

    async def kill_one(self, rng: random.Random) -> None:
        """Kills a replica just after a call or task has begun on it, and starts another."""
        aim = rng.choice([phase for phase in Phase if phase is not Phase.STARTING])
        folder = await self._await_next(aim, otherwise=rng.choice(self._folders))
        # A release build answers most calls within a millisecond, and a debug build within a few.
        await asyncio.sleep(rng.choice([0, 0.0005, 0.002, 0.005]))
        self.kills.update(await self._latest[folder].kill())
        if rng.random() < STARTING_SHARE:
            replica = await self._launch(folder)
            await asyncio.sleep(rng.uniform(0, 0.02))
            await replica.kill()
            # A server that got as far as listening had opened the store already.
            if not any('"listening"' in line for line in replica.server.log()):
                self.kills[Phase.STARTING] += 1
        await self._start(folder)

    async def resending(
        self, attempt: Callable[[Replica, grpc.aio.Channel], Awaitable[T]], place: int | None = None
    ) -> T:
        """Repeats the attempt until no kill interrupts it, on any replica or the one in `place`."""
        folders = self._folders if place is None else [self._folders[place]]

        def listening() -> list[Replica]:
            replicas = (self._latest[folder] for folder in folders)
            return [one for one in replicas if one.server.port and not one.is_killed]

        while True:
            async with self._changed:
                replica = random.choice(await self._changed.wait_for(listening))
            try:
                async with replica.server.channel() as channel:
                    return await attempt(replica, channel)
            except grpc.aio.AioRpcError as error:
                # grpcio reports INTERNAL if a connection breaks during a write to a stream.
                is_cut_off = replica.is_killed and error.code() == grpc.StatusCode.INTERNAL
                if error.code() != grpc.StatusCode.UNAVAILABLE and not is_cut_off:
                    raise
            await asyncio.sleep(0.005)

    async def _await_next(self, phase: Phase, otherwise: Path) -> Path:
        """Returns the folder of the replica on which the phase next begins, if it does so soon."""
        waits = {
            asyncio.create_task(replica.await_next(phase)): folder
            for folder, replica in self._latest.items()
        }
        done, _ = await asyncio.wait(waits, timeout=AIM_SECONDS, return_when=FIRST_COMPLETED)
        for wait in waits:
            wait.cancel()
        return waits[done.pop()] if done else otherwise

    async def _launch(self, folder: Path) -> Replica:
        self._latest[folder] = Replica(await launch(self._binary, folder, self._flags))
        return self._latest[folder]

    async def _start(self, folder: Path) -> None:
        replica = await self._launch(folder)
        await wait_until(replica.server.find_ports, "the server listens")
        async with self._changed:
            self._changed.notify_all()
