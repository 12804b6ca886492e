"""A stand-in for the W&B server, on loopback. It knows runs and their history, and no more."""

import gzip
import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


class Server(ThreadingHTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.address = f"127.0.0.1:{self.server_port}"
        self.runs, self.history = {}, {}
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    def answer(self, query, values):
        if "upsertBucket" in query:
            name = values.get("name") or values["id"]
            run = self.runs.setdefault(name, {})
            run |= {key: value for key, value in values.items() if value is not None}
            project = {"id": "p", "name": run["project"], "entity": {"id": "e", "name": "lab"}}
            bucket = {"id": name, "name": name, "displayName": run.get("displayName")}
            return {"upsertBucket": {"bucket": {**bucket, "project": project}, "inserted": True}}
        if "createRunFiles" in query:
            files = [{"name": n, "uploadUrl": f"http://{self.address}/"} for n in values["files"]]
            return {"createRunFiles": {"runID": "r", "uploadHeaders": [], "files": files}}
        if "RunResumeStatus" in query:
            return {"model": {"id": "p", "name": "p", "bucket": self.status(values["name"])}}
        return {"viewer": {"id": "u", "entity": "lab", "username": "lab"}}

    def status(self, name):
        if name not in self.runs:
            return None
        lines = self.history.get(name, [])
        return {
            **{"id": name, "name": name, "config": "{}", "summaryMetrics": "{}", "tags": []},
            **{"historyLineCount": len(lines), "eventsLineCount": 0, "logLineCount": 0},
            **{"historyTail": json.dumps(lines[-1:]), "eventsTail": "[]"},
            "wandbConfig": '{"t": 1}',
        }


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        sent = json.loads(gzip.decompress(body) if body[:2] == b"\x1f\x8b" else body)
        reply = {}
        if self.path.endswith("file_stream"):
            if part := sent.get("files", {}).get("wandb-history.jsonl"):
                lines = self.server.history.setdefault(self.path.split("/")[-2], [])
                lines[part["offset"] :] = part["content"]
        else:
            reply = {"data": self.server.answer(sent["query"], sent.get("variables") or {})}
        text = json.dumps(reply).encode()
        self.send_response(200)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(text)))
        self.end_headers()
        self.wfile.write(text)

    def do_PUT(self):
        self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.send_response(200)
        self.send_header("Content-Length", "0")
        self.end_headers()

    def log_message(self, *arguments):
        pass
