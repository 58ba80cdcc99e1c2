"""A client's certificates and passwords."""

import contextlib
from typing import TYPE_CHECKING

from pyomo_nmpc.errors import DataError
from pyomo_nmpc.online.settings import Settings

if TYPE_CHECKING:
    from asyncua import Client


async def secure(client: Client, settings: Settings) -> None:
    from asyncua import ua
    from asyncua.crypto import security_policies, uacrypto
    from cryptography import x509

    if settings.user:
        client.set_user(settings.user)
        client.set_password(settings.password())
    try:
        if settings.certificate:
            certificate = await uacrypto.load_certificate(settings.certificate)
            with contextlib.suppress(x509.ExtensionNotFound, IndexError):  # servers compare the two
                names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
                client.application_uri = names.get_values_for_type(x509.UniformResourceIdentifier)[0]
            await client.set_security(
                getattr(security_policies, f"SecurityPolicy{settings.policy}"),
                str(settings.certificate),
                str(settings.private_key),
                settings.key_password(),
                str(settings.server_certificate),
                getattr(ua.MessageSecurityMode, settings.mode),
            )
        if settings.user_certificate:
            await client.load_client_certificate(str(settings.user_certificate))
            await client.load_private_key(settings.user_private_key, settings.key_password())
    except OSError, ValueError, TypeError:
        raise DataError(
            "a certificate or a private key cannot be loaded. Their names must end in .pem or .der, as they are "
            "encoded, and an encrypted key needs its password, through private_key_password_env."
        ) from None
