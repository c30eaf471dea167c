"""Listening, with a clear error where that is not possible."""

import socket

from dense_ml.errors import InputError

LOOPBACK = "127.0.0.1"


def listen(host: str, port: int, *, udp: bool = False) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    link = socket.socket(family, socket.SOCK_DGRAM if udp else socket.SOCK_STREAM)
    try:
        link.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, not udp)
        link.bind((host, port))
        if not udp:
            link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            link.listen()
    except OSError as error:
        link.close()
        raise InputError(f"Nothing can listen on {host}:{port} ({error.strerror}). Choose another --port.") from error
    return link


def host_and_port(link: socket.socket) -> str:
    host, port = link.getsockname()[:2]
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
