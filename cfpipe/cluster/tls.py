"""Dask's TLS transport, made safe for OpenSSL 3.5 and later.

There a connection that breaks leaves its error in the thread's OpenSSL queue. Python does not
empty that queue, so the next healthy connection in the thread fails with `BrokenPipeError`
(https://github.com/python/cpython/issues/148594). A worker then loses its scheduler as it starts.

Nothing is patched: the socket class is a setting of each SSL context, and the transport goes into
Dask's registry of them. Importing this module does that for the whole process.
"""

import ssl
from contextlib import suppress
from typing import Any

from distributed.comm.registry import backends
from distributed.comm.tcp import TLSBackend, TLSConnector


class _Socket(ssl.SSLSocket):
    def close(self) -> None:
        super().close()
        # Python has no call that empties the queue, but it does so when it raises an SSLError.
        with suppress(ssl.SSLError):
            ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).set_ciphers("no-such-cipher")


def _use_our_socket(connection_args: dict[str, Any]) -> None:
    if context := connection_args.get("ssl_context"):  # Dask itself refuses to go without one
        context.sslsocket_class = _Socket


class _Connector(TLSConnector):
    async def connect(self, address: str, deserialize: bool = True, **connection_args: Any) -> Any:
        _use_our_socket(connection_args)
        return await super().connect(address, deserialize, **connection_args)


class _Backend(TLSBackend):
    def get_connector(self) -> Any:
        return _Connector()

    def get_listener(
        self, loc: str, handle_comm: Any, deserialize: bool, **connection_args: Any
    ) -> Any:
        _use_our_socket(connection_args)
        return super().get_listener(loc, handle_comm, deserialize, **connection_args)


# On import, since a worker begins to listen before it calls a preloaded module's `dask_setup`.
backends["tls"] = _Backend()
