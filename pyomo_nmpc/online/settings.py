"""The section [server] of a tag map."""

import dataclasses
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from pyomo_nmpc import checks
from pyomo_nmpc.errors import DataError
from pyomo_nmpc.io.reading.tag_map import TagMap, settings
from pyomo_nmpc.io.reading.text import Source

_POLICIES = ("Basic256Sha256", "Aes128Sha256RsaOaep", "Aes256Sha256RsaPss")
_FILES = ("certificate", "private_key", "server_certificate", "user_certificate", "user_private_key", "password_file")
_NUMBERS = ("speed", "timeout", "stale_after", "retry_after")
_SWITCHES = ("allow_unencrypted_password", "write_status", "write_timestamp")
_COUNTS = ("blind_samples", "checkpoint_samples")


@dataclass(frozen=True, slots=True, kw_only=True)
class Settings:
    """It holds where the secrets are, and never the secrets. Times are in seconds of the wall clock."""

    url: str = "opc.tcp://127.0.0.1:4840"
    speed: float = 1.0
    timeout: float = 4.0
    stale_after: float | None = None
    stale_by: str = "server"
    retry_after: float | None = None
    write_status: bool = False
    write_timestamp: bool = False
    blind_samples: int = 10
    checkpoint_samples: int = 10
    enable: str | None = None
    heartbeat: str | None = None
    status: str | None = None
    policy: str = "Basic256Sha256"
    mode: str = "SignAndEncrypt"
    certificate: Path | None = None
    private_key: Path | None = None
    private_key_password_env: str | None = None
    server_certificate: Path | None = None
    user: str | None = None
    password_env: str | None = None
    password_file: Path | None = None
    user_certificate: Path | None = None
    user_private_key: Path | None = None
    allow_unencrypted_password: bool = False

    def password(self) -> str | None:
        if self.password_file is None:
            return _from_environment(self.password_env, "password_env")
        source = Source(self.password_file, 10_000)
        return source.decode(source.content(), "utf-8").rstrip("\n")

    def key_password(self) -> str | None:
        return _from_environment(self.private_key_password_env, "private_key_password_env")


def _from_environment(variable: str | None, key: str) -> str | None:
    if variable is not None and variable not in os.environ:  # not named, as it may be the password by mistake
        raise DataError(f"The environment variable that {key} names is not set.")
    return None if variable is None else os.environ[variable]


def read_settings(tag_map: TagMap) -> Settings:
    try:
        if any(key.strip().lower() in ("password", "private_key_password") for key in tag_map.server):
            raise DataError("a password does not belong in this file. Use password_env or password_file.")
        given = settings(tag_map.server, [option.name for option in dataclasses.fields(Settings)], "[server]")
        found = Settings(**{key: _checked(key, value, tag_map.path.parent) for key, value in given.items()})
        _check_url(found.url)
        checks.choice(found.stale_by, ("server", "source"), "stale_by")
        _check_security(found, asked=bool(given.keys() & {"policy", "mode"}))
        found.password(), found.key_password()
    except DataError as error:
        raise DataError(f"'{tag_map.path}': {error}") from None
    return found


def _checked(key: str, value: Any, folder: Path) -> Any:
    if key in _NUMBERS:
        return value if key.endswith("_after") and value == float("inf") else checks.positive(value, key)
    if key in _COUNTS:
        return checks.count(value, key)
    if key in _SWITCHES:
        checks.instance(value, bool, key, "true or false")
        return value
    checks.instance(value, str, key, "text in quotes")
    if key not in _FILES:
        return value.strip()
    path = folder / os.path.expanduser(value)
    if not os.path.isfile(path):
        raise DataError(f"the file that {key} names does not exist. A relative path starts at '{folder}'.")
    return path


def _check_url(url: str) -> None:
    if "@" in url:
        raise DataError("the url must not hold a user or a password. Use user, with password_env or password_file.")
    try:
        parts = urlsplit(url)
        if parts.scheme != "opc.tcp" or not parts.hostname or not parts.port:
            raise ValueError
    except ValueError:
        raise DataError("the url must be like opc.tcp://HOST:4840.") from None


def _check_security(found: Settings, asked: bool) -> None:
    checks.choice(found.policy, _POLICIES, "policy")
    checks.choice(found.mode, ("Sign", "SignAndEncrypt"), "mode")
    channel = (found.certificate, found.private_key, found.server_certificate)
    if (asked or any(channel)) and not all(channel):
        raise DataError("a secure connection needs certificate, private_key and server_certificate, which is trusted.")
    if bool(found.user_certificate) != bool(found.user_private_key) or (found.user_certificate and found.user):
        raise DataError("user_certificate goes with user_private_key, and takes the place of user.")
    if bool(found.password_env) + bool(found.password_file) != bool(found.user):
        raise DataError("user goes with one of password_env and password_file.")
    if found.user and not (all(channel) and found.mode == "SignAndEncrypt") and not found.allow_unencrypted_password:
        raise DataError(
            "the password could cross the network unencrypted. Give certificate, private_key and server_certificate, "
            "or set allow_unencrypted_password = true."
        )
