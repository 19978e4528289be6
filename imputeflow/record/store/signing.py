"""Ed25519 keys. A public key is written as 64 hexadecimal digits."""

import os
import re
from pathlib import Path

from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey

from imputeflow.errors import UsageError
from imputeflow.system import BINARY, make_private

KEY_VARIABLE = "IMPUTEFLOW_SIGNING_KEY"
PASSPHRASE_VARIABLE = "IMPUTEFLOW_SIGNING_PASSPHRASE"


def _passphrase() -> bytes | None:
    return os.environ.get(PASSPHRASE_VARIABLE, "").encode() or None


def generate_key(path: Path) -> str:
    """Write a private key to `path` and its public half beside it, and return the public half."""
    key, passphrase = Ed25519PrivateKey.generate(), _passphrase()
    pem = key.private_bytes(
        serialization.Encoding.PEM,
        serialization.PrivateFormat.PKCS8,
        serialization.BestAvailableEncryption(passphrase) if passphrase else serialization.NoEncryption(),
    )
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL | BINARY, 0o600)
    except FileExistsError:
        raise UsageError(f"{path} exists, and a key is never overwritten. Choose another name.") from None
    with os.fdopen(descriptor, "wb") as file:
        make_private(path)
        file.write(pem)
    Path(f"{path}.pub").write_text(public_half(key) + "\n")
    return public_half(key)


def signing_key(path: Path | None = None) -> Ed25519PrivateKey | None:
    """The key at `path`, or the configured one. A key that cannot be used is an error, never skipped."""
    named = path or os.environ.get(KEY_VARIABLE)
    if not named:
        return None
    try:
        key = serialization.load_pem_private_key(Path(named).expanduser().read_bytes(), _passphrase())
    except (OSError, ValueError, TypeError, UnsupportedAlgorithm):
        key = None
    if not isinstance(key, Ed25519PrivateKey):
        raise UsageError(
            f"The signing key cannot be read. {KEY_VARIABLE} or --key must name a file made by "
            f"`imputeflow keygen`, and {PASSPHRASE_VARIABLE} must be as it was then."
        )
    return key


def public_half(key: Ed25519PrivateKey) -> str:
    return key.public_key().public_bytes_raw().hex()


def read_public_key(given: str) -> str:
    """A public key from its digits, or from the file that holds them."""
    text = Path(given).read_text(errors="replace").strip() if Path(given).is_file() else given
    if not re.fullmatch("[0-9a-fA-F]{64}", text):
        raise UsageError("--key takes a public key: its 64 digits, or the .pub file that `keygen` wrote.")
    return text.lower()


def is_signed_by(public_key: str, signature: str, message: bytes) -> bool:
    try:
        Ed25519PublicKey.from_public_bytes(bytes.fromhex(public_key)).verify(
            bytes.fromhex(signature), message
        )
    except (InvalidSignature, ValueError, TypeError):
        return False
    return signature == bytes.fromhex(signature).hex()
