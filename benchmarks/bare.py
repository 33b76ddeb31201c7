"""The baselines: a standard asyncio loop that only receives datagrams, or relays each to its TCP clients."""

import asyncio
import sys


class Receiver(asyncio.DatagramProtocol):
    def __init__(self, clients):
        self.clients = clients

    def datagram_received(self, data, sender):
        for client in self.clients:
            client.write(data[:74])


async def main(tcp_port, udp_ports):
    clients = []
    for port in udp_ports:
        await asyncio.get_running_loop().create_datagram_endpoint(lambda: Receiver(clients), ("127.0.0.1", port))
    server = await asyncio.start_server(lambda _, writer: clients.append(writer), "127.0.0.1", tcp_port)
    await server.serve_forever()


if __name__ == "__main__":
    asyncio.run(main(int(sys.argv[1]), [int(port) for port in sys.argv[2:]]))
