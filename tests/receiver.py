"""A web server on loopback that takes notifications."""

import contextlib
import hmac
import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

SECRET = "the-secret-that-signs"


@contextlib.contextmanager
def receiving(tls=None):
    """It answers with `statuses` in turn, and then with 204. For None it trickles headers until the block ends."""
    got, statuses, over = [], [], threading.Event()

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body = self.rfile.read(int(self.headers["Content-Length"]))
            signed = self.headers["QuickCast-Timestamp"].encode() + b"." + body
            expected = "sha256=" + hmac.new(SECRET.encode(), signed, "sha256").hexdigest()
            genuine = self.headers["QuickCast-Signature"] == expected
            status = statuses.pop(0) if statuses else 204
            got.append(SimpleNamespace(path=self.path, genuine=genuine, **json.loads(body)))
            if status:
                self.send_response(status)
                self.send_header("Location", "/hooks/elsewhere")
                self.end_headers()
            with contextlib.suppress(OSError):
                while not status and not over.wait(0.02):
                    self.wfile.write(b"H")

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        if tls:
            server.socket = tls.wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        url = f"{'https' if tls else 'http'}://127.0.0.1:{server.server_port}/hooks"
        try:
            yield SimpleNamespace(url=url, got=got, statuses=statuses)
        finally:
            over.set()
            server.shutdown()
