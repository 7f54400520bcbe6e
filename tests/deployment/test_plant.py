"""`--follow` on a real MQTT broker and a real OPC UA server, started here on loopback."""

import contextlib
import datetime
import getpass
import json
import os
import runpy
import shlex
import shutil
import socket
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest
from asyncua import sync, ua
from asyncua.crypto.permission_rules import User, UserRole
from asyncua.server.history_sql import HistorySQLite
from numpy.testing import assert_allclose
from paho.mqtt import client as paho

import jaxest as je
from jaxest._cli import main
from manual import BLOCK, ROOT

pytestmark = pytest.mark.servers
MODEL = """
import jaxest as je

model = je.Model(
    drift=lambda t, x, u, p: {"x": u.u - 0.5 * x.x},
    observe=lambda t, x, u, p: {"y": x.x, "assay": 2 * x.x},
    initial={"x": je.Normal(1.0, 1.0)},
    inputs=["u"],
    process_noise={"x": 0.2},
    measurement_noise={"y": 0.1, "assay": 0.02},
)
"""
# asyncua's stored history cannot read a stamp of whole seconds.
START, SECRET = datetime.datetime(2024, 3, 1, 0, 0, 0, 500, datetime.UTC), "open:sesame/42"
RANDOM = np.random.default_rng(0)
ROWS = pd.DataFrame(
    {"u": RANDOM.uniform(0, 1, 90), "y": RANDOM.normal(1, 0.1, 90), "assay": np.nan}
)
ROWS.loc[[12, 47], "assay"] = 2.05, 1.9
IDS = {name: f"ns=1;i={k}" for k, name in enumerate([*ROWS, "x", "sd", "ok"], 1)}


def stamp(row):
    return START + datetime.timedelta(minutes=15 * row)


def until(condition, seconds=90):
    due = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < due, "It did not happen in time."
        time.sleep(0.05)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


class Sensor:
    """The command, in a process of its own."""

    def __init__(self, folder):
        self.folder, self.process = folder, None
        (folder / "model.py").write_text(MODEL)

    def start(self, *arguments, password=SECRET):
        self.arguments = arguments or self.arguments
        command = "-m", "jaxest", "filter", "model.py", "--follow", "--out", "out", "--window", "2"
        starts = self.said().count("Listening")
        with open(self.folder / "said", "a") as said:
            self.process = subprocess.Popen(
                [sys.executable, *command, *self.arguments],
                cwd=self.folder,
                stdout=said,
                stderr=said,
                env=os.environ | {"JAXEST_PASSWORD": password},
            )
        until(lambda: self.said().count("Listening") > starts or self.process.poll() is not None)

    def said(self):
        return file.read_text() if (file := self.folder / "said").exists() else ""

    def reaches(self, row):
        def has_reached():
            assert self.process.poll() is None, self.said()
            return f"time {row / 4:g}," in self.said()

        until(has_reached)

    def kill(self):
        if self.process is not None:
            self.process.kill()
            self.process.wait()

    def has_used(self, rows):
        """Each exactly once, as a filter on the same rows from a file does."""
        self.process.terminate()
        assert self.process.wait() == 0, self.said()
        rows.assign(time=[stamp(row) for row in rows.index]).to_csv(
            self.folder / "rows.csv", index=False
        )
        model = runpy.run_path(str(self.folder / "model.py"))["model"]
        expected = je.filter(model, je.read(self.folder / "rows.csv"))
        online = je.Online.load(self.folder / "out/online.json", model)
        assert_allclose(online.log_likelihood, expected.log_likelihood, rtol=1e-9)
        log = pd.read_csv(self.folder / "out/follow.csv")
        assert_allclose(log.time[log.revised == 0], expected.time)
        assert_allclose(log["x"].iloc[-1], expected.mean["x"][-1], rtol=1e-9)
        texts = [file.read_text() for file in (self.folder / "out").iterdir()]
        assert not any(SECRET in text for text in [*texts, self.said()])
        return log


@pytest.fixture
def sensor(tmp_path):
    yield (own := Sensor(tmp_path))
    own.kill()


def certificate(folder, name):
    """Self-signed, for loopback."""
    options = (
        f"-x509 -newkey rsa:2048 -nodes -keyout {name}-key.pem -out {name}.pem -subj /CN={name}"
    )
    names = f"subjectAltName=IP:127.0.0.1,URI:urn:{name}"
    command = ["openssl", "req", *options.split(), "-addext", names]
    subprocess.run(command, cwd=folder, check=True, capture_output=True)
    return str(folder / f"{name}.pem"), str(folder / f"{name}-key.pem")


@contextlib.contextmanager
def broker(folder, port, *settings):
    if not (program := shutil.which("mosquitto", path=f"{os.environ['PATH']}:/usr/sbin")):
        pytest.skip("There is no mosquitto.")
    lines = f"user {getpass.getuser()}", f"listener {port} 127.0.0.1", *settings
    (folder / "broker.conf").write_text("\n".join([*lines, ""]))
    process = subprocess.Popen(
        [program, "-c", "broker.conf"], cwd=folder, stderr=subprocess.DEVNULL
    )

    def is_up():
        with socket.socket() as probe:
            return not probe.connect_ex(("127.0.0.1", port))

    try:
        until(is_up, 20)
        yield
    finally:
        process.terminate()
        process.wait()


@contextlib.contextmanager
def plant(port, trust=None):
    """A function that publishes, and the messages on all other topics."""
    client, heard = paho.Client(paho.CallbackAPIVersion.VERSION2), []
    client.on_message = lambda _, __, message: heard.append(message)
    if trust:
        client.tls_set(trust)
        client.username_pw_set("operator", SECRET)
    client.connect("127.0.0.1", port)
    client.subscribe("#", qos=1)
    client.loop_start()

    def send(*messages):
        for message in messages:
            text = message if isinstance(message, str | bytes) else json.dumps(message)
            client.publish("plant/rows", text, qos=1).wait_for_publish(10)

    yield send, heard
    client.disconnect()
    client.loop_stop()


def messages(first, end, names=("u", "y")):
    rows = ROWS[list(names)].iloc[first:end].iterrows()
    return [{"time": stamp(index).isoformat(), **row} for index, row in rows]


def test_mqtt_across_a_kill_a_restart_and_a_gap(sensor, tmp_path):
    port, settings = free_port(), ["allow_anonymous true", "persistence true"]
    junk = [
        "{",
        b"\xff",
        "[1]",
        "[" * 5000,
        {"y": 1},
        {"time": "soon", "y": 1},
        {"time": 3, "y": 1},
    ]
    junk += [messages(5, 6)[0] | {"y": value} for value in ("high", {"v": 1}, 10**400)]
    with broker(tmp_path, port, *settings), plant(port) as (send, heard):
        sensor.start(f"mqtt://127.0.0.1:{port}/plant/rows", "--publish", "plant/estimates")
        doubted = messages(5, 6)[0] | {"y": {"value": 99, "quality": "Bad"}}
        send(*messages(0, 5), *junk, doubted, *messages(6, 16), *messages(3, 9)[3:])
        send(*messages(12, 13, ["assay"]), *messages(16, 20))
        sensor.reaches(19)
        until(lambda: sum(m.topic == "plant/estimates" for m in heard) == 21)
        assert {message.topic for message in heard} == {"plant/rows", "plant/estimates"}
        last = json.loads(heard[-1].payload)
        send(*messages(20, 45))
        sensor.kill()
        send(*messages(45, 50), *messages(47, 48, ["assay"]), *messages(50, 60))
    sensor.start()
    with broker(tmp_path, port, *settings), plant(port) as (send, _):
        send(*messages(60, 70))
        sensor.reaches(69)
    assert "gap" not in sensor.said()
    with broker(tmp_path, port, settings[0]), plant(port) as (send, _):
        until(lambda: "kept no messages" in sensor.said())
        send(*messages(75, 90))
        sensor.reaches(89)
    rows = ROWS.drop(range(70, 75))
    rows.loc[5, "y"] = np.nan
    line = sensor.has_used(rows).set_index("time").loc[19 / 4]
    assert_allclose([last[name] for name in ("x", "y.sd")], line[["x", "y.sd"]].astype(float))
    assert (last["health"], last["assay.measured"]) == (line["health"], None)
    assert "no row from time 17.25 to 18.75" in sensor.said()
    assert "skipped 10 malformed messages, 1 bad reading." in sensor.said()


def test_mqtt_with_tls_and_a_password(sensor, tmp_path):
    port, (own, key) = free_port(), certificate(tmp_path, "broker")
    settings = f"certfile {own}", f"keyfile {key}", "password_file passwords"
    address = f"mqtts://operator@127.0.0.1:{port}/plant/#"
    if shutil.which("mosquitto_passwd"):
        command = ["mosquitto_passwd", "-c", "-b", "passwords", "operator", SECRET]
        subprocess.run(command, cwd=tmp_path, check=True)
    with broker(tmp_path, port, *settings), plant(port, own) as (send, _):
        sensor.start(address, "--trust", certificate(tmp_path, "other")[0])
        assert "certificate verify failed" in sensor.said()
        sensor.start(address, "--trust", own, password="wrong")
        assert "Not authorized" in sensor.said()
        assert not (tmp_path / "out").exists()
        sensor.start()
        send({"time": stamp(0).isoformat(), "y": 5}, *messages(0, 10))
        sensor.reaches(9)
        sensor.has_used(ROWS[:10])
    assert "no value of 'u' yet" in sensor.said()


class Operators:
    def get_user(self, iserver, username=None, password=None, certificate=None):
        return User(UserRole.User) if (username, password) == ("operator", SECRET) else None


@contextlib.contextmanager
def server(port, history=None, keys=None):
    """A function that writes rows, and the nodes by name."""
    own = sync.Server()
    own.set_endpoint(f"opc.tcp://127.0.0.1:{port}/plant")
    if keys:
        own.load_certificate(keys[0])
        own.load_private_key(keys[1])
        own.set_security_policy([ua.SecurityPolicyType.Basic256Sha256_SignAndEncrypt])
        own.aio_obj.iserver.set_user_manager(Operators())
    if history:
        own.aio_obj.iserver.history_manager.set_storage(storage := HistorySQLite(str(history)))
        own.tloop.post(storage.init())
    nodes, waiting = {}, ua.StatusCode(ua.StatusCodes.BadWaitingForInitialData)
    for name, value in {"u": 0.0, "y": 0.0, "assay": 0.0, "x": 0.0, "sd": 0.0, "ok": False}.items():
        nodes[name] = own.nodes.objects.add_variable(IDS[name], name, value)
        nodes[name].set_writable()
        if name in ROWS:
            nodes[name].write_value(ua.DataValue(None, waiting, SourceTimestamp=stamp(-1)))
    own.start()
    for name in ROWS if history else ():
        own.tloop.post(own.aio_obj.historize_node_data_change(nodes[name].aio_obj, period=None))

    def write(first, end, names=("u", "y"), status=0):
        for row in range(first, end):
            for name in names:
                value = ua.DataValue(
                    float(ROWS[name][row]), ua.StatusCode(status), SourceTimestamp=stamp(row)
                )
                nodes[name].write_value(value)
        time.sleep(0.3)  # The history is written a moment later.

    try:
        yield write, nodes
    finally:
        own.stop()


NODES = [f"--node={name}={IDS[name]}" for name in ROWS]


def test_opc_ua_across_a_kill_a_restart_and_a_gap(sensor, tmp_path):
    port, history = free_port(), tmp_path / "history.sql"
    targets = (
        f"--publish={k}={IDS[v]}" for k, v in {"x": "x", "x.sd": "sd", "health": "ok"}.items()
    )
    with server(port, history) as (write, nodes):
        write(0, 5)
        sensor.start(f"opc.tcp://127.0.0.1:{port}/plant", *NODES, *targets)
        write(5, 6, ["u"])
        write(5, 6, ["y"], ua.StatusCodes.UncertainSensorNotAccurate)
        write(6, 16)
        sensor.reaches(15)
        write(12, 13, ["assay"])
        write(16, 20)
        sensor.reaches(19)
        until(lambda: nodes["ok"].read_data_value().SourceTimestamp == stamp(19))
        last = [nodes[name].read_value() for name in ("x", "sd", "ok")]
        write(20, 45)
        sensor.kill()
        write(45, 50)
        write(47, 48, ["assay"])
        write(50, 60)
    sensor.start()
    with server(port, history) as (write, _):
        write(60, 70)
        sensor.reaches(69)
    assert "gap" not in sensor.said()
    with server(port) as (write, _):
        until(lambda: "keeps no history" in sensor.said())
        write(75, 90)
        sensor.reaches(89)
        rows = ROWS.drop(range(70, 75))
        rows.loc[5, "y"] = np.nan
        line = sensor.has_used(rows).set_index("time").loc[19 / 4]
    assert_allclose(last, [line["x"], line["x.sd"], line["health"] == "ok"])
    assert "no row from time 17.25 to 18.75" in sensor.said()


def test_opc_ua_with_encryption_and_a_password(sensor, tmp_path):
    port, keys, own = free_port(), certificate(tmp_path, "server"), certificate(tmp_path, "sensor")
    access = f"opc.tcp://operator@127.0.0.1:{port}/plant", "--certificate", own[0], "--key", own[1]
    with server(port, keys=keys) as (write, nodes):
        sensor.start(*access, "--trust", keys[0], *NODES, password="wrong")
        assert "BadUserAccessDenied" in sensor.said()
        sensor.start(*access, "--trust", keys[0], *NODES[:1], "--node=y=ns=1;s=typo")
        assert "The node of 'y' cannot be read" in sensor.said()
        sensor.start(*access, "--trust", keys[0], *NODES)
        write(0, 10)
        nodes["y"].write_value(ua.DataValue(float(ROWS.y[9]), SourceTimestamp=stamp(10)))
        sensor.reaches(10)
        sensor.has_used(pd.concat([ROWS[:10], pd.DataFrame({"y": ROWS.y[9]}, [10])]))
        assert nodes["x"].read_value() == 0


def test_the_manuals_commands_give_what_online_does(sensor, tmp_path):
    blocks = BLOCK.findall((ROOT / "docs/soft-sensor.md").read_text("utf-8"))
    (tmp_path / "model.py").write_text(next(text for _, file, text in blocks if file == "model.py"))
    message = json.loads(next(text for kind, _, text in blocks if kind == "json"))
    model, port = runpy.run_path(str(tmp_path / "model.py"))["model"], free_port()

    def start(scheme):
        command = next(text for kind, _, text in blocks if kind == "sh" and scheme in text)
        own = {"localhost:1883": f"127.0.0.1:{port}", "localhost:4840": f"127.0.0.1:{port}"}
        own |= {"--estimates fitted": "", "\\\n": "", "reactor/rows": "plant/rows"}
        own |= {f"ns=1;s={k}": IDS[v] for k, v in {"CO2": "y", "feed": "u", "biomass": "x"}.items()}
        for old, new in own.items():
            command = command.replace(old, new)
        sensor.start(*shlex.split(command)[3:])

    def biomass(co2, feed):
        online = je.Online(model).update(0, {"CO2": co2, "feed": feed, "sugar": 200})
        return pytest.approx(online.outputs.mean["biomass"])

    with broker(tmp_path, port, "allow_anonymous true"), plant(port) as (send, heard):
        start("mqtt://")
        send(message)
        until(lambda: heard and heard[-1].topic == "reactor/estimates")
        assert json.loads(heard[-1].payload)["biomass"] == biomass(message["CO2"], message["feed"])
        sensor.kill()
    with server(port := free_port()) as (write, nodes):
        start("opc.tcp://")
        write(0, 1)
        until(nodes["x"].read_value)
        assert nodes["x"].read_value() == biomass(ROWS.y[0], ROWS.u[0])


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["mqtt://me:hunter2@127.0.0.1/rows"], "environment variable"),
        (["mqtt://me:hunter2/x@127.0.0.1/rows"], "environment variable"),
        (["mqtt://127.0.0.1/plant/#", "--publish", "plant/x"], "not one that is read"),
        (["mqtt://127.0.0.1/rows", "--separator", ";"], "is for files"),
        (["opc.tcp://127.0.0.1", "--node", "y=ns=1;s=y"], "for 'u'"),
        (["opc.tcp://127.0.0.1", *NODES, "--publish", f"x={IDS['u']}"], "to other nodes"),
        (["opc.tcp://127.0.0.1", "--node", "uu=i=5"], "did you mean 'u'"),
        (["rows.csv", "--publish", "topic"], "go with an address"),
    ],
)
def test_bad_options_are_refused_before_any_connection(arguments, words, sensor, capsys):
    folder = sensor.folder
    with pytest.raises(SystemExit):
        main(
            ["filter", str(folder / "model.py"), *arguments, "--follow", "--out", str(folder / "o")]
        )
    said = capsys.readouterr().err
    assert words in said
    assert "hunter2" not in said
