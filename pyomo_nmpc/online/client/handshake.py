"""Opening a session, and telling a server that refuses it from one that is not there."""

import contextlib
import datetime
import re
from collections.abc import Callable
from typing import TYPE_CHECKING

from pyomo_nmpc.errors import listing
from pyomo_nmpc.online.client.security import secure
from pyomo_nmpc.online.settings import Settings

if TYPE_CHECKING:
    from asyncua import Client, ua

_REFUSALS = re.compile(
    "Bad(User|Identity|Certificate|Security|ApplicationSignature|Nonce|NoValidCertificates|TcpEndpointUrlInvalid"
    "|ProtocolVersion|ServerUriInvalid|ServiceUnsupported|RequestNotAllowed|License)"
)
_PASSING = re.compile(".*(Busy|TooMany|Resource|OutOfMemory|Halted|Shutdown|NotConnected|OutOfService|Timeout)")
_LOST = re.compile(".*(Closed|Disconnect|Communication|IdInvalid|ChannelUnknown|InvalidState|InternalError)")
_TRUST = "Most often the server does not trust the client's certificate yet: add it to its trusted ones."


class Refusal(Exception):
    """Trying again at once would not help."""


class _Ignored(Refusal):
    """The server answers others, but not the request for a secure channel."""


def told(error: BaseException) -> str:
    name = type(error).__name__
    return "no answer" if isinstance(error, TimeoutError) else name if name.startswith("Bad") else str(error) or name


async def open_session(settings: Settings, period: float) -> Client:
    """A connected client of asyncua."""
    with contextlib.suppress(_Ignored):  # once, it may only have been busy
        return await _try_session(settings, period)
    return await _try_session(settings, period)


async def _try_session(settings: Settings, period: float) -> Client:
    from asyncua import Client

    replies: list[bytes] | None = None  # to the request for a channel
    has_channel = False

    class Listening(Client):
        """asyncua drops the status code with which a server refuses a channel."""

        async def open_secure_channel(self, renew: bool = False) -> None:
            nonlocal replies, has_channel
            protocol = self.uaclient.protocol
            heard = list[bytes]()
            receive = protocol.data_received
            replies = heard

            def keep(data: bytes) -> None:
                heard.append(bytes(data))
                receive(data)

            protocol.data_received = keep
            try:
                await super().open_secure_channel(renew)
            finally:
                del protocol.data_received
            has_channel = True

    # Each read tests the connection; asyncua's own watchdog would take a long solve for a dead server.
    client = Listening(settings.url, timeout=settings.timeout, watchdog_intervall=86400)
    client.name = client.description = "pyomo-nmpc"
    client.session_timeout = int(1000 * max(60, 3 * period))
    await secure(client, settings)
    try:
        await client.connect()
    except BaseException as error:
        client.disconnect_socket()
        if isinstance(error, Exception):
            reply = None if has_channel or replies is None else b"".join(replies)
            fault = _fault_in(reply or b"", client.security_policy.asymmetric_cryptography.decrypt)
            if cause := await _cause(settings, error, reply, fault, replies is not None):
                raise (_Ignored if isinstance(error, TimeoutError) else Refusal)(cause) from None
        raise
    return client


async def _cause(settings: Settings, error: Exception, reply: bytes | None, fault: str, has_greeted: bool) -> str:
    """Why the server refuses; or "" if the failure may pass. `reply` is that to a channel which was not opened."""
    name = type(error).__name__
    code = name if name.startswith("Bad") else fault
    if _PASSING.match(code) or not (has_greeted or _REFUSALS.match(code)):
        return ""
    endpoints = await _endpoints(settings)
    said = f"{code}. " if code else ""
    if mismatch := await _mismatch(settings, endpoints):
        return said + mismatch
    if code.startswith(("BadUser", "BadIdentity")):
        return f"{said}Check the user, and the password or the user's certificate."
    if _REFUSALS.match(code) or (reply is not None and code):
        return said + (_TRUST if settings.certificate else "It may need a secure connection, with certificates.")
    if reply is not None and endpoints and settings.certificate:  # it is there, and has turned us away with no word
        if isinstance(error, TimeoutError):
            return f"It does not answer the request for a secure channel within the timeout. {_TRUST}"
        return f"It has closed the secure channel, and has not said why. {_TRUST}"
    return f"{code}." if code and endpoints and not _LOST.match(code) else ""


def _fault_in(reply: bytes, decrypt: Callable[[bytes], bytes]) -> str:
    """The status of a ServiceFault, which may come as an "ERR" message. Its signature is not checked."""
    from asyncua import ua
    from asyncua.ua import ua_binary

    with contextlib.suppress(Exception):
        data = ua.utils.Buffer(reply[12:])
        if ua_binary.struct_from_binary(ua.AsymmetricAlgorithmHeader, data).ReceiverCertificateThumbPrint:
            data = ua.utils.Buffer(decrypt(data.read(len(data))))
        ua_binary.struct_from_binary(ua.SequenceHeader, data)
        if ua_binary.nodeid_from_binary(data).Identifier == ua.ObjectIds.ServiceFault_Encoding_DefaultBinary:
            return ua_binary.struct_from_binary(ua.ResponseHeader, data).ServiceResult.name
    return ""


async def _endpoints(settings: Settings) -> list[ua.EndpointDescription]:
    """Every server tells them to anyone. They serve only to word the message, and nothing in them is trusted."""
    from asyncua import Client

    client = Client(settings.url, timeout=settings.timeout)
    try:
        return list(await client.connect_and_get_server_endpoints())
    except Exception:
        return []
    finally:
        client.disconnect_socket()


async def _mismatch(settings: Settings, endpoints: list[ua.EndpointDescription]) -> str:
    """What in the settings cannot suit this server."""
    from asyncua import ua
    from asyncua.crypto import uacrypto

    def security(endpoint: ua.EndpointDescription) -> str:
        policy = (endpoint.SecurityPolicyUri or "").rpartition("#")[2].replace("_", "")
        return "no security" if policy == "None" else f"{policy} with {endpoint.SecurityMode.name}"

    if not endpoints:
        return ""
    wanted = f"{settings.policy} with {settings.mode}" if settings.certificate else "no security"
    if not (suited := [endpoint for endpoint in endpoints if security(endpoint) == wanted]):
        return f"The tag map asks for {wanted}, but it offers {listing(dict.fromkeys(map(security, endpoints)))}."
    if settings.certificate:
        trusted = uacrypto.der_from_x509(await uacrypto.load_certificate(settings.server_certificate))
        shown = [endpoint.ServerCertificate for endpoint in suited if endpoint.ServerCertificate]
        if shown and not any(chain.startswith(trusted) for chain in shown):
            return "Its certificate is not the one that server_certificate names."
        certificate = await uacrypto.load_certificate(settings.certificate)
        now = datetime.datetime.now(datetime.UTC)
        key = await uacrypto.load_private_key(settings.private_key, settings.key_password())
        if key.public_key() != certificate.public_key():
            return "private_key is not the key of certificate."
        if not (start := certificate.not_valid_before_utc) <= now <= (end := certificate.not_valid_after_utc):
            return f"The client's certificate is valid only from {start:%F} to {end:%F}."
    kinds = ua.UserTokenType
    token = kinds.Certificate if settings.user_certificate else kinds.UserName if settings.user else kinds.Anonymous
    offered = {policy.TokenType for endpoint in suited for policy in endpoint.UserIdentityTokens or ()}
    if offered and token not in offered:
        words = {kinds.Anonymous: "no user", kinds.UserName: "user", kinds.Certificate: "user_certificate"}
        return f"The tag map has {words[token]}, but it takes {listing(sorted(words.get(t, t.name) for t in offered))}."
    return ""
