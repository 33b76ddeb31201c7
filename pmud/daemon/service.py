"""The running PMUs, streams and HTTP server, and the change from one plan to the next."""

import asyncio
import time
from collections.abc import Callable, Coroutine
from typing import Any

from aiohttp import web

from pmud.config.plan import Plan, StreamPlan
from pmud.daemon.datagram_source import DatagramSource
from pmud.daemon.pmu import Pmu
from pmud.daemon.serial_source import read_serial
from pmud.daemon.simulated_source import simulate_grid
from pmud.daemon.sockets import SocketPool, command_need, source_need, tcp_need
from pmud.daemon.stream import Stream
from pmud.daemon.tcp import TcpServer
from pmud.daemon.udp import DataSender, Spontaneous, UdpServer
from pmud.monitoring.state import State
from pmud.monitoring.web import make_app
from pmud.timing.host import HostClock
from pmud.timing.kernel import read_kernel_clock

Spawn = Callable[[Coroutine[Any, Any, None]], asyncio.Task[None]]


class Service:
    """`spawn` starts a task whose failure ends the process."""

    def __init__(self, spawn: Spawn) -> None:
        self.state = State(HostClock())
        self.sockets = SocketPool()
        self.pmus: dict[str, Pmu] = {}
        self.streams: dict[str, Stream] = {}
        self._spawn = spawn
        self._sources: dict[str, DatagramSource | asyncio.Task[None]] = {}
        self._http: web.AppRunner | None = None
        self.read_clock()

    def read_clock(self) -> None:
        kernel = read_kernel_clock()
        self.state.host.update(time.time_ns(), time.monotonic_ns(), kernel)

    def changing_streams(self, plan: Plan) -> list[tuple[Stream, StreamPlan]]:
        pairs = [(self.streams[place], new) for place, new in plan.streams.items() if place in self.streams]
        return [(stream, new) for stream, new in pairs if not new.same_frames(stream.plan)]

    async def apply(self, plan: Plan) -> None:
        """The plan's sockets must be open. What the plan leaves as it was runs on untouched."""
        # Nothing is awaited until the PMUs and the streams agree again.
        self._apply_pmus(plan)
        self._apply_streams(plan)
        self.state.pmus = {station: pmu.state for station, pmu in self.pmus.items()}
        self.state.streams = {place: stream.state for place, stream in self.streams.items()}
        address = plan.settings.http.listen if plan.settings.http else None
        if address != self.state.http:
            await self._stop_http()
            if address:
                self._http = web.AppRunner(make_app(self.state), access_log=None, shutdown_timeout=0.5)
                await self._http.setup()
                await web.SockSite(self._http, self.sockets[tcp_need(address)].dup()).start()
            self.state.http = address
        self.sockets.keep_only(plan)

    def _apply_pmus(self, plan: Plan) -> None:
        for station, pmu in list(self.pmus.items()):
            if station not in plan.pmus or plan.pmus[station].settings != pmu.settings:
                self._stop_source(station)
        self.pmus = {
            station: self.pmus[station] if station in self._sources else Pmu(each, self.state.host)
            for station, each in plan.pmus.items()
        }
        for station, pmu in self.pmus.items():
            pmu.follow(plan.pmus[station])
            if station in self._sources:
                continue
            if need := source_need(pmu.settings):
                self._sources[station] = DatagramSource(pmu, self.sockets[need])
            else:
                is_serial = pmu.settings.source.type == "serial"
                self._sources[station] = self._spawn(
                    read_serial(pmu) if is_serial else simulate_grid(pmu, self.state.host)
                )

    def _apply_streams(self, plan: Plan) -> None:
        for place in self.streams.keys() - plan.streams.keys():
            self.streams.pop(place).transport.close()
        for place, each in plan.streams.items():
            if stream := self.streams.get(place):
                frames_changed = stream.follow(each, self.pmus)
                stream.transport.follow(frames_changed)
                continue
            stream = self.streams[place] = Stream(each, self.state.host)
            stream.follow(each, self.pmus)
            if each.settings.transport == "spontaneous":
                stream.transport = Spontaneous(stream, DataSender(stream, self.sockets))
            elif each.settings.transport == "udp":
                stream.transport = UdpServer(stream, self.sockets[command_need(each.settings)])
            else:
                sender = DataSender(stream, self.sockets) if each.settings.send_to else None
                stream.transport = TcpServer(stream, self.sockets[command_need(each.settings)], sender)

    def inspect_pmu(self, station: str, now_ns: int) -> None:
        self.pmus[station].inspect(now_ns)
        if isinstance(source := self._sources[station], DatagramSource):
            source.inspect()

    def _stop_source(self, station: str) -> None:
        source = self._sources.pop(station)
        if isinstance(source, DatagramSource):
            source.close()
        else:
            source.cancel()

    async def _stop_http(self) -> None:
        if self._http:
            await self._http.cleanup()
        self._http = None

    async def close(self) -> None:
        for station in list(self._sources):
            self._stop_source(station)
        for stream in self.streams.values():
            stream.transport.close()
        await self._stop_http()
        self.sockets.keep_only()
