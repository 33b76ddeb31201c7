"""The baselines: a standard asyncio loop that only receives, or relays each datagram to its TCP clients."""

import asyncio
import socket
import sys

DATA_ON = bytes.fromhex("aa410012000100000000000000000002") + b"\0\0"


class Receiver(asyncio.DatagramProtocol):
    def __init__(self, clients):
        self.clients = clients

    def datagram_received(self, data, sender):
        for client in self.clients:
            client.write(data[:74])


class DeviceReceiver(asyncio.Protocol):
    def connection_made(self, transport):
        transport.write(DATA_ON)


async def main(tcp_port, places):
    """Each place is a UDP port, an interface for Sampled Values, or "device:" and a TCP port."""
    clients = []
    for place in places:
        if place.startswith("device:"):
            await asyncio.get_running_loop().create_connection(DeviceReceiver, "127.0.0.1", int(place[7:]))
            continue
        if place.isdecimal():
            (link := socket.socket(type=socket.SOCK_DGRAM)).bind(("127.0.0.1", int(place)))
        else:
            (link := socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM)).bind((place, 0x88BA))
        await asyncio.get_running_loop().create_datagram_endpoint(lambda: Receiver(clients), sock=link)
    server = await asyncio.start_server(lambda _, writer: clients.append(writer), "127.0.0.1", tcp_port)
    await server.serve_forever()


if __name__ == "__main__":
    asyncio.run(main(int(sys.argv[1]), sys.argv[2:]))
