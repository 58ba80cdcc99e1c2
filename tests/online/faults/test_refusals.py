"""Security on node-opcua. A refusal is an error at the start, and names its cause."""

import datetime
import socket
import struct
import threading

import pytest
from asyncua import ua
from asyncua.ua.ua_binary import struct_to_binary
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization

import pyomo_nmpc as nmpc
from tests.online.faults.conftest import Bench
from tests.online.servers import Plant, make_certificate

PASSWORD = "pass-4711-word"


@pytest.fixture(scope="module")
def secure_plant(new_plant):
    plant = new_plant("node-opcua", users={"nmpc": PASSWORD})
    for name in ("client", "stranger"):
        make_certificate(plant.folder, name)
    key = serialization.load_pem_private_key((plant.folder / "client.pem").read_bytes(), None)
    own = x509.load_der_x509_certificate((plant.folder / "client.der").read_bytes())
    dates = datetime.datetime(2001, 1, 1), datetime.datetime(2002, 1, 1)
    old = x509.CertificateBuilder(own.issuer, own.subject, key.public_key(), 1, *dates, list(own.extensions))
    (plant.folder / "expired.der").write_bytes(old.sign(key, hashes.SHA256()).public_bytes(serialization.Encoding.DER))
    plant.trusted = [plant.folder / "client.der"]
    with plant:
        yield plant


def secure_bench(plant, folder, **changes):
    files = {"certificate": "client.der", "private_key": "client.pem", "server_certificate": "server.der"}
    entries = files | {"user": "nmpc", "password_env": "PLANT_PASSWORD"} | changes
    lines = [f"{key} = '{plant.folder / value if key in files else value}'" for key, value in entries.items() if value]
    (bench := Bench(plant, folder)).write_tags("\n".join([*lines, "allow_unencrypted_password = true", "timeout = 20"]))
    return bench


@pytest.fixture(autouse=True)
def passwords(monkeypatch):
    monkeypatch.setenv("PLANT_PASSWORD", PASSWORD)
    monkeypatch.setenv("OLD_PASSWORD", "pass-0815-word")


@pytest.mark.slow
@pytest.mark.parametrize("changes", [{}, {"mode": "Sign"}, {"policy": "Aes256Sha256RsaPss"}], ids=str)
def test_a_secure_session(secure_plant, tmp_path, changes):
    secure_plant.forget()
    with secure_bench(secure_plant, tmp_path, **changes).beside() as bench:
        bench.wait_for("writing", 2)
    assert len(secure_plant.values("a")) >= 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"certificate": "stranger.der", "private_key": "stranger.pem"}, r"Bad\w+\. .*does not trust the client's"),
        ({"certificate": "expired.der"}, "valid only from 2001-01-01 to 2002-01-01"),
        ({"private_key": "stranger.pem"}, "private_key is not the key of certificate"),
        ({"server_certificate": "stranger.der"}, "not the one that server_certificate names"),
        ({"policy": "Aes128Sha256RsaOaep"}, "asks for Aes128Sha256RsaOaep .* offers .*Basic256Sha256 with Sign"),
        (dict.fromkeys(["certificate", "private_key", "server_certificate"]), "asks for no security, but it offers"),
        ({"password_env": "OLD_PASSWORD"}, r"Bad(User|Identity)\w+\. Check the user"),
        (dict.fromkeys(["user", "password_env"]), "has no user, but it takes user"),
    ],
)
def test_a_refusal_at_the_start(secure_plant, tmp_path, changes, message):
    with pytest.raises(nmpc.DataError, match=message) as error:
        secure_bench(secure_plant, tmp_path, **changes).serve(2)
    assert "-word" not in str(error.value)


@pytest.mark.slow
def test_a_later_refusal_holds_and_does_not_hammer_the_account(secure_plant, tmp_path, monkeypatch, caplog):
    with secure_bench(secure_plant, tmp_path).beside() as bench:
        bench.wait_for("writing")
        secure_plant.stop()
        monkeypatch.setenv("PLANT_PASSWORD", "wrong")
        secure_plant.start()
        while "Check the user" not in caplog.text:
            bench.wait_for("holding: no connection")
        monkeypatch.setenv("PLANT_PASSWORD", PASSWORD)
        count = len(bench.modes())
        bench.wait_for("holding: no connection", 10)
    assert "writing" not in bench.modes()[count:]


def message(kind, body):
    return kind + struct.pack("<I", 8 + len(body)) + body


def answers(way, code):
    """To the greeting and to the request for a channel, as in OPC UA, Part 6."""
    fault, policy = ua.ServiceFault(), b"http://opcfoundation.org/UA/SecurityPolicy#None"
    fault.ResponseHeader.ServiceResult = ua.StatusCode(code)
    body = struct.pack("<Ii", 1, len(policy)) + policy + struct.pack("<iiII", -1, -1, 1, 1) + struct_to_binary(fault)
    welcome, error = (
        message(b"ACKF", struct.pack("<5I", 0, 65536, 65536, 0, 0)),
        message(b"ERRF", struct.pack("<Ii", code, -1)),
    )
    return {"fault": [welcome, message(b"OPNF", body)], "error": [welcome, error], "error at once": [error]}[way]


@pytest.mark.parametrize("way", ["fault", "error", "error at once"])
@pytest.mark.parametrize(("code", "is_final"), [("BadSecurityChecksFailed", True), ("BadTcpServerTooBusy", False)])
def test_a_channel_that_is_refused(tmp_path, way, code, is_final):
    def refuse(listener):
        with listener, listener.accept()[0] as peer:
            for answer in (*answers(way, getattr(ua.StatusCodes, code)), b""):
                peer.recv(65536)
                peer.sendall(answer)

    bench = Bench(Plant(), tmp_path)
    threading.Thread(target=refuse, args=[socket.create_server(("127.0.0.1", bench.plant.port))], daemon=True).start()
    if is_final:
        with pytest.raises(nmpc.DataError, match=f"refuses the connection: {code}"):
            bench.serve(1)
    else:
        assert bench.serve(1).empty
