"""MinIO and Garage on loopback, with the interface of `tests.support.s3.S3Server`."""

import os
import secrets
import shutil
import subprocess
import sys
import time

import pytest

from tests.support.s3 import HOST, REGION, S3Server, free_ports, shared_server, take_keys


def find_program(name):
    """contrib/setup puts both under the virtual environment."""
    return shutil.which(name, path=os.path.join(sys.prefix, "servers", "bin")) or shutil.which(name)


class _OneKeyServer(S3Server):
    """Every identity has the same keys, which may do anything."""

    def __init__(self, parent=None):
        super().__init__(parent)
        self.keys = dict.fromkeys(self.keys, (f"GK{secrets.token_hex(12)}", secrets.token_hex(32)))


class Minio(_OneKeyServer):
    program = "minio"

    def _command(self):
        (self.port,) = free_ports(1)
        self.endpoint = f"http://{HOST}:{self.port}"
        user, password = self.keys["admin"]
        settings = {"ROOT_USER": user, "ROOT_PASSWORD": password, "UPDATE": "off", "BROWSER": "off"}
        return [
            "env",
            f"HOME={self.folder}",
            *(f"MINIO_{name}={value}" for name, value in settings.items()),
            find_program(self.program),
            "server",
            f"--address={HOST}:{self.port}",
            "data",
        ]


class Garage(_OneKeyServer):
    program = "garage"

    def _command(self):
        self.port, rpc_port = free_ports(2)
        self.endpoint = f"http://{HOST}:{self.port}"
        (self.folder / "garage.toml").write_text(
            f"""
            metadata_dir = "{self.folder}/meta"
            data_dir = "{self.folder}/data"
            db_engine = "sqlite"
            replication_factor = 1
            rpc_bind_addr = "{HOST}:{rpc_port}"
            rpc_public_addr = "{HOST}:{rpc_port}"
            rpc_secret = "{secrets.token_hex(32)}"
            [s3_api]
            s3_region = "{REGION}"
            api_bind_addr = "{HOST}:{self.port}"
            """
        )
        return [find_program(self.program), "-c", "garage.toml", "server"]

    def administer(self, *arguments):
        command = [find_program(self.program), "-c", "garage.toml", *arguments]
        return subprocess.run(
            command, cwd=self.folder, check=True, capture_output=True, text=True, timeout=60
        ).stdout

    def _wait_until_usable(self):
        for attempts_left in reversed(range(300)):
            try:
                self.administer("status")
                break
            except subprocess.CalledProcessError:
                if not attempts_left or self.process.poll() is not None:
                    raise
                time.sleep(0.1)
        node = self.administer("node", "id", "-q").partition("@")[0]
        self.administer("layout", "assign", "-z", "here", "-c", "10G", node)
        self.administer("layout", "apply", "--version", "1")
        self.administer("key", "import", "--yes", "-n", "tests", *self.keys["admin"])
        self.administer("key", "allow", "--create-bucket", "tests")
        super()._wait_until_usable()


SERVERS = {"seaweedfs": S3Server, "minio": Minio, "garage": Garage}


@pytest.fixture
def use_server(pytestconfig, monkeypatch):
    """A function from one of `SERVERS` to that server, with its keys in the environment."""

    def use(name):
        kind = SERVERS[name]
        if kind is not S3Server and find_program(kind.program) is None:
            pytest.skip(f"no {name}; contrib/setup check installs it if micromamba is on PATH")
        return take_keys(shared_server(pytestconfig, kind), monkeypatch)

    return use
