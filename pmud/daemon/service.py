"""Joins the PMUs, devices and streams to their sockets and ports, and changes them from one plan to the next."""

import asyncio
import time
from contextlib import ExitStack, closing
from functools import partial

from pmud import __version__
from pmud.archive.device_configs import load_configs
from pmud.base.background import JobRunner
from pmud.base.instants import MonotonicNs, UtcNs, monotonic_ns
from pmud.config.fields import Address
from pmud.config.http import HttpAccess
from pmud.config.plan import Plan
from pmud.core.pmu.pmu import Pmu
from pmud.core.runtime import TICKS_PER_ROUND, Runtime
from pmud.core.stream import Stream, Transport
from pmud.daemon.acceptor import Acceptor
from pmud.daemon.devices.links import DeviceLinks
from pmud.daemon.devices.saving import ConfigSaver
from pmud.daemon.outputs.tcp import TcpServer
from pmud.daemon.outputs.udp import DataSender, Spontaneous, UdpServer
from pmud.daemon.poller import Poller
from pmud.daemon.sockets import SocketPool, command_need, source_need, tcp_need
from pmud.daemon.sources import Source
from pmud.daemon.sources.datagram import DatagramSource
from pmud.daemon.sources.serial_port import SerialSource
from pmud.daemon.sources.simulated import SimulatedSource
from pmud.daemon.sources.sound_card import SoundCardSource
from pmud.daemon.storage import Storage
from pmud.linux import alsa
from pmud.linux.adjtimex import read_kernel_clock
from pmud.linux.receiver import Receiver
from pmud.pdc.device_config import DeviceConfig
from pmud.timing.host import HostClock
from pmud.web.server import HttpServer
from pmud.web.site import Site

# If the readings of the two clocks are further apart than this, the process was interrupted between them.
_READ_TOGETHER_NS = 100_000


class Service:
    """The runtime with all its input and output."""

    def __init__(self) -> None:
        self.runtime = Runtime(HostClock(), monotonic_ns, self._connect)
        self.state = self.runtime.state
        self._poller = Poller()
        self._receiver = Receiver()
        self._sockets = SocketPool(self._poller, self.state)
        self.storage = Storage(self.state)
        self._devices = DeviceLinks(self._sockets)
        self.saver = ConfigSaver(self.state)
        self._indexing = JobRunner(self.storage.indexing())
        self._feature_jobs = {each: JobRunner(each) for each in self.runtime.features.values()}
        self._saved: dict[str, DeviceConfig] = {}
        self._sources: dict[str, Source] = {}
        self._http = ExitStack()
        self._http_address: Address | None = None
        self._http_server: HttpServer | None = None
        self._ticks = 0
        self._read_clock()

    def _read_clock(self) -> None:
        kernel = read_kernel_clock()
        for _ in range(5):
            before_ns = monotonic_ns()
            utc_ns = time.time_ns()
            after_ns = monotonic_ns()
            if after_ns - before_ns < _READ_TOGETHER_NS:
                break
        self.state.host.update(UtcNs(utc_ns), after_ns, kernel)

    def tick(self, now_ns: MonotonicNs) -> None:
        self._ticks += 1
        if self._ticks % TICKS_PER_ROUND == 0:
            self._read_clock()
        for station in self.runtime.tick(now_ns):
            self._sources[station].inspect(now_ns)

    async def prepare(self, plan: Plan) -> None:
        """Open the plan's sockets and folders while the old plan still runs, or raise InputError or RunError."""
        if any(pmu.source.type == "audio" for pmu in plan.settings.pmu):
            alsa.library()
        await self.storage.prepare(plan)
        if {each.name for each in plan.settings.device} - self.state.devices.keys():
            self._saved = await asyncio.to_thread(load_configs, plan.device_file)
        self._sockets.prepare(plan)

    async def keep_only(self, running: Plan, waiting: Plan | None = None) -> None:
        self._sockets.keep_only(running, waiting or running)
        await self.storage.keep_only(running, waiting)

    async def apply(self, plan: Plan) -> None:
        """The plan must be prepared."""
        is_first = not (self.runtime.pmus or self.state.devices)
        # Close the old sources first, since the new plan may give their sockets to others.
        for station, pmu in self.runtime.pmus.items():
            if station not in plan.pmus or plan.pmus[station].settings != pmu.settings:
                self._sources.pop(station).close()
        address = plan.settings.http.listen if plan.settings.http else None
        if address != self._http_address:
            self._http.close()
        self._devices.release_ports()
        self.runtime.apply(plan, self._saved)
        self._devices.apply(plan, self.state.devices)
        self.saver.path = plan.device_file
        self.runtime.use_archive(self.storage.writer_for(plan))
        for station in self.runtime.pmus.keys() - self._sources.keys():
            self._sources[station] = self._open_source(self.runtime.pmus[station])
        if is_first:
            self.state.journal.note_start(f"version {__version__}", monotonic_ns())
        # Nothing is awaited until the sources, the PMUs and the streams agree again.
        if address != self._http_address:
            await self._open_http(address, plan.http_access)
        elif self._http_server:
            self._http_server.follow(plan.http_access)
        await self.keep_only(plan)

    async def _open_http(self, address: Address | None, access: HttpAccess) -> None:
        self._http_address = address
        self._http_server = None
        if address:
            server = self._http_server = self._http.enter_context(closing(HttpServer(Site(self.state), access)))
            await server.start()
            acceptor = Acceptor(self._sockets[tcp_need(address)], server.serve, partial(server.log.say, "accept"))
            self._http.callback(acceptor.close)

    def _open_source(self, pmu: Pmu) -> Source:
        if need := source_need(pmu.settings):
            return DatagramSource(pmu, self._sockets[need], self._receiver)
        if pmu.settings.source.type == "serial":
            return SerialSource(pmu, self.state)
        if pmu.settings.source.type == "audio":
            return SoundCardSource(pmu, self._poller, self.state)
        return SimulatedSource(pmu, self.state.host)

    def _connect(self, stream: Stream) -> Transport:
        settings = stream.plan.settings
        if settings.transport == "spontaneous":
            return Spontaneous(stream, DataSender(stream, self._sockets))
        link = self._sockets[command_need(settings)]
        if settings.transport == "udp":
            return UdpServer(stream, link)
        return TcpServer(stream, link, DataSender(stream, self._sockets) if settings.send_to else None)

    async def close(self) -> None:
        for source in self._sources.values():
            source.close()
        await self._devices.close()
        self.runtime.close()
        self._http.close()
        self._sockets.keep_only()
        self._poller.close()
        await self._indexing.close()
        await asyncio.gather(*(runner.close(each.closing_s) for each, runner in self._feature_jobs.items()))
        await self.saver.save()
        await self.storage.keep_only(None)
