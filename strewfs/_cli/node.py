"""`strewfs node` and `strewfs audit`: serving a backend, and checking those who do."""

from __future__ import annotations

import sys
from typing import TYPE_CHECKING

import click

if TYPE_CHECKING:
    from backends.protocol import Backend
    from verify.node.agreements import Agreements
    from verify.report import AuditReport

_NODE_EXAMPLES = """\b
Examples:
  strewfs node --make-cert nas.example.org 192.0.2.7
  strewfs node /mnt/d1 --listen 127.0.0.1:7420 --token-file token
  strewfs node /mnt/d1 --listen 0.0.0.0:7420 --token-file token \\
      --audit-token-file audit-token --tls-cert node.crt --tls-key node.key
"""
_AUDIT_EXAMPLES = """\b
Example:
  strewfs audit --token-file audit-token nodes://a:7420 nodes://b:7420 nodes://c:7420
"""
_DAMAGE_LEFT = 4
_MAX_LINES = 50


class _Endpoint(click.ParamType[tuple[str, int]]):
    name = "host:port"

    def convert(
        self, value: object, param: click.Parameter | None, ctx: click.Context | None
    ) -> tuple[str, int]:
        host, _, port = str(value).rpartition(":")
        if not (host and port.isdecimal() and len(port) <= 5 and int(port) <= 0xFFFF):
            self.fail(f"{value!r} is not HOST:PORT, such as 127.0.0.1:7420", param, ctx)
        return host.strip("[]"), int(port)


def _make_peer_key(ctx: click.Context, param: click.Parameter, path: str | None) -> None:
    if path is not None:
        from verify.node.peers import make_key

        click.echo(make_key(path))
        ctx.exit()


@click.command(epilog=_NODE_EXAMPLES)
@click.argument("arguments", metavar="BACKEND", nargs=-1)
@click.option("--listen", type=_Endpoint(), help="Port 0 takes any free one.  [required]")
@click.option(
    "--token-file",
    metavar="F",
    envvar="STREWFS_NODE_TOKEN_FILE",
    help="The token that may do everything.  [required]",
)
@click.option("--audit-token-file", metavar="F", help="A token that may only challenge.")
@click.option("--tls-cert", metavar="F", default="", help="Needed off loopback.")
@click.option("--tls-key", metavar="F", default="", help="The certificate's private key.")
@click.option(
    "--make-cert",
    is_flag=True,
    help="Take HOST... in place of BACKEND: make a key and a certificate for those names or "
    "addresses, as node.key and node.crt unless --tls-key and --tls-cert say otherwise, and exit.",
)
@click.option("--no-tls", is_flag=True, help="Serve in the clear even off loopback.")
@click.option("--peers", metavar="URL,...", help="Agree on stripes with these, each with ?key=.")
@click.option("--peer-key-file", metavar="F", help="This node's own key among its peers.")
@click.option(
    "--faults",
    type=click.IntRange(min=0),
    metavar="N",
    help="Faulty nodes to tolerate, the same on all peers.  [default: under a third]",
)
@click.option(
    "--make-peer-key",
    metavar="F",
    is_eager=True,
    expose_value=False,
    callback=_make_peer_key,
    help="Make a key in F unless it has one, print its public half and exit.",
)
def node(
    arguments: tuple[str, ...],
    listen: tuple[str, int] | None,
    token_file: str | None,
    audit_token_file: str | None,
    tls_cert: str,
    tls_key: str,
    make_cert: bool,
    no_tls: bool,
    peers: str | None,
    peer_key_file: str | None,
    faults: int | None,
) -> None:
    """Serve a backend, and answer challenges next to the data."""
    if make_cert:
        if not arguments or listen:
            raise click.UsageError(
                "--make-cert takes the names or addresses by which clients reach this node, and "
                "serves nothing: strewfs node --make-cert HOST..."
            )
        return _make_certificate(arguments, tls_cert or "node.crt", tls_key or "node.key")
    if len(arguments) != 1:
        raise click.UsageError("give one BACKEND: the directory or bucket that this node serves")
    if listen is None or not token_file:
        raise click.UsageError(f"Missing option '{'--token-file' if listen else '--listen'}'.")
    if bool(tls_cert) != bool(tls_key) or (tls_cert and no_tls):
        raise click.UsageError("give both --tls-cert and --tls-key, or neither with --no-tls")
    if bool(peers) != bool(peer_key_file) or (faults is not None and not peers):
        raise click.UsageError("--peers needs --peer-key-file; that and --faults need --peers")

    import os
    import signal
    from pathlib import Path

    from backends import locate
    from backends.node.address import read_token
    from fsmount.daemon.tuning import tune_process
    from verify.node.access import Tokens
    from verify.node.routes import Node
    from verify.node.server import Listener, Server

    tune_process()
    audit_token = read_token(audit_token_file) if audit_token_file else ""
    tokens = Tokens(read_token(token_file), audit_token)
    # Blocked before any thread starts, so that they reach none but this one.
    signals = {signal.SIGTERM, signal.SIGINT}
    blocked = signal.pthread_sigmask(signal.SIG_BLOCK, signals)
    try:
        store = locate.open_backend(locate.normalise(arguments[0], Path.cwd()))
        agreements = (
            _agreements(store, peers, peer_key_file, faults) if peers and peer_key_file else None
        )
        server = Server(
            Node(store, agreements), tokens, Listener(*listen, tls_cert, tls_key, no_tls)
        )
        try:
            click.echo(f"serving {store.url} at {server.address}")
            if os.environ.get("NOTIFY_SOCKET"):
                from fsmount.daemon import notify

                notify.ready()
            signal.sigwait(signals)
        finally:
            server.stop()
            store.close()
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, blocked)


def _make_certificate(hosts: tuple[str, ...], cert_file: str, key_file: str) -> None:
    import shlex

    from backends.node.address import Address
    from verify.node.certificate import make_certificate

    made = make_certificate(hosts, cert_file, key_file)
    cert, key = shlex.quote(cert_file), shlex.quote(key_file)
    click.echo(
        f"Made {key} and {cert} for {', '.join(made.hosts)}, valid until {made.until}.\n"
        "Start the node with:\n"
        f"  --tls-cert {cert} --tls-key {key}\n"
        "Keep the key here. Copy the certificate to each client, and name the node there as:\n"
        f"  '{Address(made.hosts[0], 7420, True)}?ca=PATH-OF-THE-COPY'"
    )


def _agreements(store: Backend, urls: str, key_file: str, faults: int | None) -> Agreements:
    from verify.node.agreements import Agreements
    from verify.node.avid import Cluster
    from verify.node.peers import Peers, read_key

    peers = Peers(read_key(key_file), [url.strip() for url in urls.split(",")])
    node_count = len(peers.addresses) + 1
    try:
        cluster = Cluster(node_count, (node_count - 1) // 3 if faults is None else faults)
    except ValueError as error:
        raise click.UsageError(f"{error}; lower --faults or add peers") from None
    return Agreements(store, peers, cluster)


@click.command(epilog=_AUDIT_EXAMPLES)
@click.argument("backends", metavar="BACKEND...", nargs=-1, required=True)
@click.option("--token-file", metavar="F", default="", help="For nodes whose URL names none.")
@click.option(
    "--settle",
    type=click.FloatRange(0, 3600),
    default=5,
    show_default=True,
    metavar="SECONDS",
    help="How long a fragment must stay absent to count as missing.",
)
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
def audit(backends: tuple[str, ...], token_file: str, settle: float, as_json: bool) -> None:
    """Check a volume's nodes as a third party, who cannot read it.

    Exits with 0 if no damage was found, 4 if some was, and 8 if it could not run.
    """
    import json
    import os
    import time

    from backends.node import NodeBackend
    from verify.challenge.audit import audit as run_audit

    if not all(url.startswith(("node://", "nodes://")) for url in backends):
        raise click.UsageError("only nodes can be audited; for other backends use strewfs verify")
    if len({url.partition("?")[0].rstrip("/") for url in backends}) < len(backends):
        raise click.UsageError("a node is given twice")
    if not settle >= 0:
        raise click.UsageError("--settle must be a number of seconds")
    nodes = [NodeBackend(url, token_file) for url in backends]
    try:
        report = run_audit(nodes, os.urandom, lambda: time.sleep(settle))
    finally:
        for each in nodes:
            each.close()
    if as_json:
        click.echo(json.dumps(report.as_json()))
    else:
        _print(report)
    sys.exit(_DAMAGE_LEFT if report.damaged else 0)


def _print(report: AuditReport) -> None:
    from collections import Counter

    for each in report.damaged[:_MAX_LINES]:
        what = f"{each.object} {each.problem}".strip()
        click.echo(f"damaged: {each.backend or 'some node'}: {what}")
    if rest := Counter(each.backend or "some node" for each in report.damaged[_MAX_LINES:]):
        click.echo("\n".join(f"damaged: {url}: {count} more" for url, count in rest.items()))
    for gap in report.uncovered:
        click.echo(f"not covered: {gap.backend}: {gap.fragments} fragment(s): {gap.reason}")
    # Rounded down, so that 100% means all.
    percent = int(report.coverage * 10_000) / 100
    click.echo(
        f"challenged {percent:g}% of the payload of {report.stripes} stripes "
        f"({report.stored_bytes:,} bytes stored) for {report.bytes_read:,} bytes read: "
        + ("the owner should run strewfs verify --repair" if report.damaged else "no damage found")
    )
