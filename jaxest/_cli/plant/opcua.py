"""Rows from the nodes of an OPC UA server, by their source time stamps.

A subscription brings new values. At each connection, the server's history brings those that were
missed.
"""

import asyncio
import collections
import contextlib
import datetime
import itertools
import logging
import math
import threading
import time
from collections.abc import Mapping, Sequence
from concurrent.futures import Future
from typing import Any

from jaxest._cli.plant.link import Access, Link, Reading, Stamp, needs
from jaxest._errors import InputError, listing, suggestion

try:
    from asyncua import Client, ua
    from asyncua.crypto import security_policies, uacrypto
    from cryptography import x509
except ImportError:
    raise needs("opcua", "asyncua") from None

_HOLD, _TICK, _MOST_QUEUED = 0.5, 0.05, 10_000
"""Seconds for which a value waits for those of other nodes, so that the times are in order."""
_ALL_TIME = [datetime.datetime(year, 1, 1, tzinfo=datetime.UTC) for year in (1970, 9999)]
_WRITTEN: dict[str, Any] = {
    "Double": float,
    "Float": float,
    "String": str,
    "Boolean": lambda value: value == "ok",
}


def _nodes(flag: str, pairs: Sequence[str], valid: Sequence[str]) -> dict[str, Any]:
    nodes = {}
    for name, _, text in (pair.partition("=") for pair in pairs):
        if name not in valid:
            raise InputError(
                f"{flag} takes NAME=NODE, and names {name!r}; {suggestion(name, valid)}"
            )
        try:
            nodes[name] = ua.NodeId.from_string(text)
        except (ValueError, ua.UaError):
            raise InputError(f"{text!r} is no node id, such as ns=2;s=Reactor.CO2.") from None
    if len(set(nodes.values())) < len(pairs):
        raise InputError(f"{flag} has a name or a node twice.")
    return nodes


class OpcUa(Link):
    def __init__(self, access: Access, read: Sequence[str], written: Sequence[str]) -> None:
        """The names that may be read, and those that may be written."""
        super().__init__(access)
        self.nodes = _nodes("--node", access.nodes, read)
        self._targets = _nodes("--publish", access.publish, written)
        self._names = {node: name for name, node in self.nodes.items()}
        if not self.nodes or self._names.keys() & self._targets.values():
            raise InputError("Give --node NAME=NODE for each signal, and --publish to other nodes.")
        if (access.trust is None) != (access.certificate is None):
            raise InputError(
                "An encrypted connection needs all of --trust, --certificate and --key."
            )
        self._held: list[tuple[Any, str, Any, float]] = []
        """A stamp, a name, a value, and when it came."""
        self._unsent = collections.deque[tuple[Stamp, Mapping[str, Any]]](maxlen=_MOST_QUEUED)
        self._opened, self._is_closing, self._said = Future[None](), False, set[str]()
        self._thread = threading.Thread(target=lambda: asyncio.run(self._serve()), daemon=True)

    def open(self, may_wait: bool) -> None:
        logging.getLogger("asyncua").setLevel(logging.CRITICAL)
        self._may_wait = may_wait
        self._thread.start()
        self._opened.result()

    async def _serve(self) -> None:
        asyncio.get_running_loop().set_exception_handler(lambda *_: None)
        while not self._is_closing:
            try:
                await self._session()
            except Exception as error:
                is_down = isinstance(error, OSError) and self._may_wait
                if not (self._opened.done() or is_down):
                    why = str(error) or "it does not answer, or does not accept the certificates"
                    said = InputError(f"Cannot connect to {self.access.server}: {why}.")
                    return self._opened.set_exception(error if type(error) is InputError else said)
                self._release(math.inf)
                self._say(self._lost())
                self._may_wait = True
                if not self._opened.done():
                    self._opened.set_result(None)
                await asyncio.sleep(1)

    def _say(self, sentence: str) -> None:
        """Once in each connection."""
        if sentence not in self._said:
            self.news.put(sentence)
        self._said.add(sentence)

    async def _client(self) -> Any:
        access = self.access
        client = Client(f"{access.server}/{access.path}", timeout=10, watchdog_intervall=5)
        if access.user:
            client.set_user(access.user)
            client.set_password(access.password or "")
        if access.certificate and access.key and access.trust:
            own = await uacrypto.load_certificate(access.certificate)
            names = own.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
            client.application_uri = names.get_values_for_type(x509.UniformResourceIdentifier)[0]
            policy = security_policies.SecurityPolicyBasic256Sha256
            await client.set_security(
                policy, access.certificate, access.key, None, str(access.trust)
            )
        return client

    async def _session(self) -> None:
        async with await self._client() as client:
            kinds = {}
            for name, node in (*self.nodes.items(), *self._targets.items()):
                try:
                    kinds[node] = await client.get_node(node).read_data_type_as_variant_type()
                except ua.UaStatusCodeError as error:
                    raise InputError(f"The node of {name!r} cannot be read: {error}") from None
            for name, node in self._targets.items():
                fit = ("String", "Boolean") if name == "health" else ("Double", "Float", "String")
                if kinds[node].name not in fit:
                    raise InputError(f"The node for {name!r} must be a {' or '.join(fit)}.")
            self._said.clear()
            await self._subscribe(client)
            await self._catch_up(client)
            self._may_wait = True
            if not self._opened.done():
                self._opened.set_result(None)
            while not self._is_closing or self._unsent:
                await client.check_connection()
                self._release(time.monotonic() - _HOLD)
                for _ in range(min(len(self._unsent), 100)):
                    await self._write(client, kinds, *self._unsent[0])
                    self._unsent.popleft()
                await asyncio.sleep(_TICK)

    async def _subscribe(self, client: Any) -> None:
        """A value that equals the one before is a measurement too."""
        subscription, items = await client.create_subscription(1000 * _TICK, self), []
        every = ua.DataChangeFilter(Trigger=ua.DataChangeTrigger.StatusValueTimestamp)
        for handle, node in enumerate(self._names, 1):
            how = ua.MonitoringParameters(handle, 0.0, every, _MOST_QUEUED, True)  # type: ignore[arg-type]
            what = ua.ReadValueId(node, ua.AttributeIds.Value)  # type: ignore[arg-type]
            items.append(ua.MonitoredItemCreateRequest(what, ua.MonitoringMode.Reporting, how))
        for result in await subscription.create_monitored_items(items):
            if isinstance(result, ua.StatusCode):
                result.check()

    def datachange_notification(self, node: Any, _: Any, data: Any) -> None:
        self._hold(self._names[node.nodeid], data.monitored_item.Value)

    async def _catch_up(self, client: Any) -> None:
        start, lacking = self.since or _ALL_TIME[0], []
        for name, node in ((name, client.get_node(own)) for name, own in self.nodes.items()):
            values = []
            with contextlib.suppress(ua.UaStatusCodeError):
                values = await node.read_raw_history(start, _ALL_TIME[1])
                if values or (await node.read_attribute(ua.AttributeIds.Historizing)).Value.Value:
                    for value in (v for v in values if v.StatusCode.name != "BadBoundNotFound"):
                        self._hold(name, value)
                    continue
            lacking.append(name)
        self._held = [(*item[:3], time.monotonic()) for item in self._held]
        if lacking and self._may_wait:
            self._say(f"There may be a gap, as the server keeps no history of {listing(lacking)}.")

    def _hold(self, name: str, value: Any) -> None:
        given = value.Value.Value if value.StatusCode.is_good() else None
        if value.SourceTimestamp is not None:
            self._held.append((value.SourceTimestamp, name, given, time.monotonic()))
        elif given is not None:
            self.news.put(Reading(None, {}, f"a value of {name!r} has no source time stamp"))

    def _release(self, came_before: float) -> None:
        if not (stamps := [stamp for stamp, *_, came in self._held if came <= came_before]):
            return
        last, held = max(stamps), sorted(self._held, key=lambda item: item[0])
        self._held = [item for item in held if item[0] > last]
        for stamp, own in itertools.groupby(held[: len(held) - len(self._held)], lambda x: x[0]):
            self.news.put(Reading(stamp, {name: value for _, name, value, _ in own}))

    async def _write(self, client: Any, kinds: Any, stamp: Any, line: Mapping[str, Any]) -> None:
        pairs = [(name, node) for name, node in self._targets.items() if line[name] == line[name]]
        variants = (ua.Variant(_WRITTEN[kinds[n].name](line[k]), kinds[n]) for k, n in pairs)
        values = [ua.DataValue(variant, SourceTimestamp=stamp) for variant in variants]
        nodes = [client.get_node(node) for _, node in pairs]
        results = await client.write_values(nodes, values, False) if pairs else ()
        for (name, _), result in zip(pairs, results, strict=True):
            if not result.is_good():
                self._say(f"The server does not take {name!r}: {result.name}.")

    def publish(self, stamp: Stamp, line: Mapping[str, Any]) -> None:
        if self._targets:
            self._unsent.append((stamp, line))

    def close(self) -> None:
        self._is_closing = True
        if self._thread.is_alive():
            self._thread.join(10)
