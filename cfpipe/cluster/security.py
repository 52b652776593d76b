"""Keeping other users of the machine out of a cluster that cfpipe starts."""

import os
import shutil
from pathlib import Path
from typing import Any

from distributed import Security

from cfpipe.cluster import tls  # noqa: F401  (every process of a cluster imports this module)

#: Dask serves pages over plain HTTP even with no dashboard. These leave it nothing to serve.
NO_PAGES: dict[str, Any] = {
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
}


def throwaway_keys(folder: Path) -> Security:
    """A new key and certificate, in a folder that only this user can read."""
    made = Security.temporary()
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(mode=0o700, parents=True)
    key, certificate = str(folder / "key.pem"), str(folder / "certificate.pem")
    for path, text in (key, made.tls_client_key), (certificate, made.tls_client_cert):
        with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
            file.write(text)
    files = {"tls_ca_file": certificate}
    for role in "client", "scheduler", "worker":
        files |= {f"tls_{role}_key": key, f"tls_{role}_cert": certificate}
    return Security(require_encryption=True, **files)


def dask_setup(server: Any) -> None:
    """Close the HTTP port of a scheduler or worker. Dask calls this when it preloads the module."""
    server.http_server.stop()
