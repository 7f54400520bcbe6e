"""Rows as JSON messages of an MQTT topic.

The broker keeps a session for the filter, and a message is acknowledged only once the filter has
been saved with it. So whatever a kill interrupts is sent again.
"""

import contextlib
import json
import math
import queue
import ssl
from collections.abc import Mapping, Sequence
from typing import Any

from jaxest._cli.plant.link import PASSWORD, Access, Link, Reading, Stamp, needs
from jaxest._errors import InputError, caseless_match

try:
    from paho.mqtt import client as paho
except ImportError:
    raise needs("mqtt", "paho-mqtt") from None

_PATIENCE, _MOST_UNSENT = 10.0, 10_000


def _is_good(part: Mapping[str, Any]) -> bool:
    quality = part.get("quality", True)
    return quality is True or str(quality).casefold().startswith("good")


def reading_of(payload: bytes, time_names: Sequence[str]) -> Reading:
    try:
        message = json.loads(payload)
    except (ValueError, RecursionError):
        message = None
    if not isinstance(message, dict):
        return Reading(None, {}, "it is no JSON object")
    if not (key := next(filter(None, (caseless_match(n, message) for n in time_names)), None)):
        return Reading(None, {}, f"it has no {time_names[0]!r}")
    values = {}
    for name, value in message.items():
        own = value if isinstance(value, dict) else {"value": value}
        if name not in (key, "quality"):
            given = own.get("value", own)
            is_good = _is_good(message) and _is_good(own)
            values[name] = (math.nan if given is None else given) if is_good else None
    return Reading(message[key], values)


class Mqtt(Link):
    def __init__(self, access: Access, time_names: Sequence[str], saved: dict[str, Any]) -> None:
        """`saved` goes into the filter's file, and holds the name of its `session`."""
        super().__init__(access)
        self._time_names, self._saved = time_names, saved
        self._topic = next(iter(access.publish), None)
        if not access.path or access.nodes or len(access.publish) > 1:
            raise InputError(
                "MQTT takes a topic to read, as in mqtt://host/plant/rows, at most one to "
                "--publish to, and no --node."
            )
        if self._topic is not None and (
            not self._topic
            or {"+", "#"} & set(self._topic)
            or paho.topic_matches_sub(access.path, self._topic)
        ):
            raise InputError("--publish takes a topic without + or #, and not one that is read.")
        if access.scheme == "mqtt" and (access.trust or access.certificate):
            raise InputError("Certificates are for TLS, which needs an address with mqtts://.")
        version = paho.CallbackAPIVersion.VERSION2  # type: ignore[attr-defined]
        self._client = paho.Client(version, saved["session"], clean_session=False, manual_ack=True)
        self._connections, self._is_up = 0, False
        self._answers, self._last = queue.SimpleQueue[str](), None

    def open(self, may_wait: bool) -> None:
        client, access = self._client, self.access
        client.on_connect, client.on_disconnect = self._connected, self._disconnected
        client.on_subscribe, client.on_message = self._subscribed, self._received
        client.max_queued_messages_set(_MOST_UNSENT)
        client.reconnect_delay_set(1, 4)
        if access.user:
            client.username_pw_set(access.user, access.password)
        try:
            if access.scheme == "mqtts":
                context = ssl.create_default_context(cafile=access.trust)
                if access.certificate:
                    context.load_cert_chain(access.certificate, access.key)
                client.tls_set_context(context)
            client.connect(access.host, access.port, keepalive=10)
        except OSError as error:
            if isinstance(error, ssl.SSLError) or not may_wait:
                raise InputError(f"Cannot connect to {access.server}: {error}.") from None
            self._answers.put("")
            self.news.put(self._lost())
        client.loop_start()
        try:
            refusal = self._answers.get(timeout=_PATIENCE)
        except queue.Empty:
            refusal = "it does not answer"
        if refusal:
            raise InputError(f"Cannot connect to {access.server}: {refusal}.")

    def _connected(self, client: Any, _: Any, flags: Any, reason: Any, __: Any) -> None:
        if reason.is_failure:
            self._answers.put(said := f"{reason}; check the user, and {PASSWORD}")
            self.news.put(f"The broker says: {said}.")
            return
        self._connections, self._is_up = self._connections + 1, True
        if self._saved.get("has_subscribed") and not flags.session_present:
            self.news.put("There may be a gap, as the broker has kept no messages for the filter.")
        client.subscribe(self.access.path, qos=1)

    def _subscribed(self, _: Any, __: Any, ___: Any, reasons: Any, ____: Any) -> None:
        self._answers.put("it refuses the subscription" * reasons[0].is_failure)
        self._saved["has_subscribed"] = True

    def _disconnected(self, *_: Any) -> None:
        if self._is_up:
            self.news.put(self._lost())
        self._is_up = False

    def _received(self, _: Any, __: Any, message: Any) -> None:
        receipt = self._connections, message.mid, message.qos
        self.news.put(reading_of(message.payload, self._time_names)._replace(receipt=receipt))

    def acknowledge(self, receipts: Sequence[Any]) -> None:
        for connection, *message in receipts:
            if connection == self._connections:  # Later, its number may be another message's.
                self._client.ack(*message)

    def publish(self, stamp: Stamp, line: Mapping[str, Any]) -> None:
        if self._topic is not None:
            known = {name: None if value != value else value for name, value in line.items()}
            self._last = self._client.publish(self._topic, json.dumps(known), qos=1)  # type: ignore[assignment]

    def close(self) -> None:
        if self._last is not None and self._is_up:
            with contextlib.suppress(RuntimeError, ValueError):
                self._last.wait_for_publish(_PATIENCE)
        self._is_up = False
        self._client.disconnect()
        self._client.loop_stop()
