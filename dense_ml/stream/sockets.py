"""Listening, with a clear error where that is not possible."""

import ipaddress
import socket
import struct
import sys
from typing import Any

from dense_ml.errors import InputError

LOOPBACK = "127.0.0.1"


def listen(host: str, port: int, *, udp: bool = False, option: str = "--port") -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    link = socket.socket(family, socket.SOCK_DGRAM if udp else socket.SOCK_STREAM)
    try:
        # On Windows this option would let a second server take the port, and a restart does not need it.
        link.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, not udp and sys.platform != "win32")
        link.bind((host, port))
        if not udp:
            link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            link.listen()
    except OSError as error:
        link.close()
        raise InputError(f"Nothing can listen on {host}:{port} ({error.strerror}). Choose another {option}.") from error
    return link


def bind_or_join(link: socket.socket, target: tuple[Any, ...], interface: str) -> None:
    """A multicast group is joined on `interface`: an IPv4 address, or for IPv6 a name. Others may listen to it too."""
    group = ipaddress.ip_address(target[0].partition("%")[0])
    link.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, group.is_multicast)
    # Windows cannot bind a group's address.
    link.bind(("", *target[1:]) if group.is_multicast and sys.platform == "win32" else target)
    if group.is_multicast and group.version == 4:
        request = group.packed + socket.inet_aton(interface or "0.0.0.0")
        link.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, request)
    elif group.is_multicast:
        request = group.packed + struct.pack("I", socket.if_nametoindex(interface) if interface else 0)
        link.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_JOIN_GROUP, request)


def host_and_port(link: socket.socket) -> str:
    host, port = link.getsockname()[:2]
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
