"""The baselines: a standard asyncio loop that only receives datagrams, or relays each to its TCP clients."""

import asyncio
import socket
import sys


class Receiver(asyncio.DatagramProtocol):
    def __init__(self, clients):
        self.clients = clients

    def datagram_received(self, data, sender):
        for client in self.clients:
            client.write(data[:74])


async def main(tcp_port, places):
    """Each place is a UDP port, or an interface for Sampled Values."""
    clients = []
    for place in places:
        if place.isdecimal():
            (link := socket.socket(type=socket.SOCK_DGRAM)).bind(("127.0.0.1", int(place)))
        else:
            (link := socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM)).bind((place, 0x88BA))
        await asyncio.get_running_loop().create_datagram_endpoint(lambda: Receiver(clients), sock=link)
    server = await asyncio.start_server(lambda _, writer: clients.append(writer), "127.0.0.1", tcp_port)
    await server.serve_forever()


if __name__ == "__main__":
    asyncio.run(main(int(sys.argv[1]), sys.argv[2:]))
