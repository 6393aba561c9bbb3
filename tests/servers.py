"""Other projects' servers, started for a test."""

import socket
import subprocess
from contextlib import ExitStack, contextmanager, suppress


def free_ports(count):
    with ExitStack() as stack:
        held = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [own.getsockname()[1] for own in held]


@contextmanager
def running(command, log, **settings):
    """Run a server during the block. It is asked to stop first, so that it stops its children."""
    with log.open("w") as file:
        server = subprocess.Popen(command, stdout=file, stderr=file, **settings)
    try:
        yield server
    finally:
        server.terminate()
        with suppress(subprocess.TimeoutExpired):
            server.wait(20)
        server.kill()
        server.wait()
