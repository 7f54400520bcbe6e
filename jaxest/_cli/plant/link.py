"""What a connection to a plant is given, and what it gives."""

import dataclasses
import datetime
import ipaddress
import os
import queue
import urllib.parse
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from jaxest._errors import InputError

PASSWORD = "JAXEST_PASSWORD"
_PORTS = {"mqtt": 1883, "mqtts": 8883, "opc.tcp": 4840}

Stamp = float | datetime.datetime


@dataclasses.dataclass
class Access:
    """The address and the options that go with it. The password stays in the environment."""

    url: str
    nodes: Sequence[str]
    publish: Sequence[str]
    trust: Path | None
    certificate: Path | None
    key: Path | None

    def __post_init__(self) -> None:
        self.scheme, _, rest = self.url.partition("://")
        authority, _, self.path = rest.partition("/")
        try:
            parts = urllib.parse.urlsplit(f"//{authority}")
            self.host, self.port = parts.hostname or "", parts.port or _PORTS[self.scheme]
        except (ValueError, KeyError):
            self.host = ""
        if not self.host or parts.password is not None:  # Neither is repeated in the message.
            raise InputError(
                "An address is like mqtt://user@host:1883/topic, with mqtts or opc.tcp as other "
                f"schemes. A password goes in the environment variable {PASSWORD}."
            )
        self.user = urllib.parse.unquote(parts.username or "")
        self.server = f"{self.scheme}://{authority.rpartition('@')[2]}"
        for file in filter(None, (self.trust, self.certificate, self.key)):
            if not file.is_file():
                raise InputError(f"Cannot read {file}: there is no such file.")
        if (self.certificate is None) != (self.key is None):
            raise InputError("--certificate and --key go together.")

    @property
    def password(self) -> str | None:
        return os.environ.get(PASSWORD) if self.user else None

    @property
    def is_exposed(self) -> bool:
        """Whether a password may leave this machine without encryption."""
        try:
            is_local = ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            is_local = self.host == "localhost"
        return bool(self.password) and not (is_local or self.scheme == "mqtts" or self.trust)


class Reading(NamedTuple):
    """The values of one time stamp, by the source's names."""

    stamp: Any
    values: Mapping[str, Any]
    """None for one of bad quality."""
    problem: str = ""
    """Why it is malformed, if it is."""
    receipt: Any = None


class Link:
    """A connection that keeps itself up in a thread of its own.

    Attributes:
        news: Readings, and sentences about the connection.
        since: The stamp from which to ask for whatever the server has kept.
    """

    def __init__(self, access: Access) -> None:
        self.access, self.news = access, queue.SimpleQueue[Reading | str]()
        self.since: Stamp | None = None

    def open(self, may_wait: bool) -> None:
        """Connect. Unless it `may_wait` for a server that is down, any failure is an error."""
        raise NotImplementedError

    def acknowledge(self, receipts: Sequence[Any]) -> None:
        """Say that these readings will not be needed again."""

    def publish(self, stamp: Stamp, line: Mapping[str, Any]) -> None:
        raise NotImplementedError

    def close(self) -> None:
        raise NotImplementedError

    def _lost(self) -> str:
        return f"There is no connection to {self.access.server}; trying again."


def needs(extra: str, package: str) -> InputError:
    return InputError(f"This needs {package}; install it by pip install 'jaxest[{extra}]'.")
