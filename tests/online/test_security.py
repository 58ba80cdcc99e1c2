import asyncio
import logging

import pytest
from asyncua import ua
from asyncua.crypto import cert_gen
from asyncua.crypto.permission_rules import User, UserRole
from asyncua.server.uaprocessor import UaProcessor
from cryptography.hazmat.primitives import serialization
from cryptography.x509.oid import ExtendedKeyUsageOID

import pyomo_nmpc as nmpc
from tests.online.conftest import SPEED, Rig, study

PASSWORD, KEY_PASSWORD = "pass-4711-word", "key-0815-word"


class Users:
    def get_user(self, server, username=None, password=None, certificate=None):
        return User(role=UserRole.User) if (username, password) in (("nmpc", PASSWORD), (None, None)) else None


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    folder, uses = tmp_path_factory.mktemp("keys"), [ExtendedKeyUsageOID.CLIENT_AUTH, ExtendedKeyUsageOID.SERVER_AUTH]
    for name in ("server", "client"):
        files = folder / f"{name}.pem", folder / f"{name}.der"
        asyncio.run(cert_gen.setup_self_signed_certificate(*files, f"urn:{name}", "localhost", uses, {}))
    key = serialization.load_pem_private_key((folder / "client.pem").read_bytes(), None)
    locked = serialization.BestAvailableEncryption(KEY_PASSWORD.encode())
    (folder / "client.pem").write_bytes(
        key.private_bytes(serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, locked)
    )
    return folder


@pytest.fixture(scope="module")
def secure_server(keys):
    class Secure(nmpc.PlantServer):
        async def _configure(self, server):
            await server.load_certificate(keys / "server.der")
            await server.load_private_key(keys / "server.pem")
            server.set_security_policy([ua.SecurityPolicyType.Basic256Sha256_SignAndEncrypt])
            server.set_identity_tokens([ua.UserNameIdentityToken, ua.X509IdentityToken])
            server.iserver.set_user_manager(Users())

    with Secure(study().loop, port=0, speed=SPEED) as server:
        yield server


@pytest.fixture
def rig(secure_server, keys, tmp_path, monkeypatch, caplog):
    monkeypatch.setenv("PLANT_PASSWORD", PASSWORD)
    monkeypatch.setenv("KEY_PASSWORD", KEY_PASSWORD)
    rig = Rig(secure_server, tmp_path)
    rig.edit(
        "[server]",
        f"""[server]
certificate = '{keys / "client.der"}'
private_key = '{keys / "client.pem"}'
server_certificate = '{keys / "server.der"}'
private_key_password_env = "KEY_PASSWORD"
user = "nmpc"
password_env = "PLANT_PASSWORD"
timeout = 2
""",
    )
    caplog.set_level(logging.DEBUG)
    return rig


def no_secret_in(text):
    return PASSWORD not in text and KEY_PASSWORD not in text


@pytest.mark.parametrize("identity", ["environment", "file", "certificate"])
def test_an_encrypted_session_leaves_no_secret_behind(rig, keys, caplog, identity, tmp_path_factory):
    (secret := tmp_path_factory.mktemp("secret") / "password").write_text(PASSWORD + "\n")
    if identity == "file":
        rig.edit('password_env = "PLANT_PASSWORD"', f"password_file = '{secret}'")
    if identity == "certificate":
        own = f"user_certificate = '{keys / 'client.der'}'\nuser_private_key = '{keys / 'client.pem'}'"
        rig.edit('user = "nmpc"\npassword_env = "PLANT_PASSWORD"', own)
    assert "writing" in set(rig.serve(4, write=True)["mode"])
    assert "Connected" in caplog.text
    assert no_secret_in(caplog.text + "".join(path.read_text("latin-1") for path in rig.folder.iterdir()))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"PLANT_PASSWORD"', '"KEY_PASSWORD"', "refuses the connection: BadUserAccessDenied"),
        ('"KEY_PASSWORD"', '"PLANT_PASSWORD"', "cannot be loaded"),
        ('"PLANT_PASSWORD"', f'"{PASSWORD}"', "is not set"),
        ('password_env = "PLANT_PASSWORD"', f'password = "{PASSWORD}"', "does not belong in this file"),
        ('"PLANT_PASSWORD"', PASSWORD, r"line \d+: this is not valid TOML"),
        ("opc.tcp://", f"opc.tcp://nmpc:{PASSWORD}@", "must not hold a user"),
        ("timeout = 2", 'mode = "Sign"', "unencrypted"),
        ("server_certificate", "#", "needs certificate, private_key and server_certificate"),
    ],
)
def test_a_refusal_names_no_secret(rig, caplog, old, new, message):
    rig.edit(old, new)
    with pytest.raises(nmpc.DataError, match=message) as error:
        rig.serve(2)
    assert no_secret_in(f"{error.value} {caplog.text}")


def test_a_server_with_another_certificate_gets_no_session(rig, caplog):
    rig.edit("server.der", "client.der")
    with pytest.raises(nmpc.DataError, match="not the one that server_certificate names"):
        rig.serve(1, write=True)
    assert "Connected" not in caplog.text


@pytest.mark.parametrize("way", ["has closed", pytest.param("does not answer", marks=pytest.mark.slow)])
def test_a_channel_that_is_turned_away_with_no_word(rig, monkeypatch, way):
    process = UaProcessor.process

    async def turn_away(self, header, body):
        if b"#Basic256Sha256" in bytes(body)[:100]:
            return way != "has closed"
        return await process(self, header, body)

    monkeypatch.setattr(UaProcessor, "process", turn_away)
    with pytest.raises(nmpc.DataError, match=f"It {way} the .*secure channel.*does not trust"):
        rig.serve(1)
