"""This module runs moto's S3 server in a process of its own on loopback, which can go away and keep its objects."""

import json
import os
import subprocess
import sys
import threading
import uuid

ACCESS_KEY = "DUMMYACCESSKEY123"
SECRET = "dummy/secret+that-must-not-show"


class S3Server:
    def __enter__(self):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
        self._process = subprocess.Popen([sys.executable, __file__], text=True, **pipes)
        self.endpoint = f"http://127.0.0.1:{int(self._process.stdout.readline())}"
        return self

    def __exit__(self, *_):
        self._process.kill()
        self._process.communicate()

    @property
    def environment(self):
        return {
            "AWS_ENDPOINT_URL": self.endpoint,
            "AWS_ACCESS_KEY_ID": ACCESS_KEY,
            "AWS_SECRET_ACCESS_KEY": SECRET,
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_CONFIG_FILE": os.devnull,
            "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
            "AWS_MAX_ATTEMPTS": "1",  # so that what outlasts an outage is our patience, and not botocore's
            "no_proxy": "127.0.0.1",
        }

    def go_away(self):
        self._tell("away")

    def come_back(self):
        self._tell("back")

    def new_bucket(self):
        import botocore.session

        client = botocore.session.get_session().create_client(
            "s3", "us-east-1", endpoint_url=self.endpoint, aws_access_key_id=ACCESS_KEY, aws_secret_access_key=SECRET
        )
        return Bucket(client, f"b{uuid.uuid4().hex[:12]}")

    def _tell(self, command):
        print(command, file=self._process.stdin, flush=True)
        assert self._process.stdout.readline() == "done\n"


class Bucket:
    """A bucket as botocore sees it, which shares no code with the package."""

    def __init__(self, client, name):
        self._client, self.name = client, name
        client.create_bucket(Bucket=name)

    def __truediv__(self, key):
        return f"s3://{self.name}/{key}"

    def keys(self, prefix=""):
        pages = self._client.get_paginator("list_objects_v2").paginate(Bucket=self.name, Prefix=prefix)
        return [entry["Key"] for page in pages for entry in page.get("Contents", [])]

    def get(self, key):
        return self._client.get_object(Bucket=self.name, Key=key)["Body"].read()

    def put(self, key, data):
        self._client.put_object(Bucket=self.name, Key=key, Body=data)

    def put_folder(self, key, folder):
        for file in folder.rglob("*"):
            if file.is_file():
                self.put(f"{key}/{file.relative_to(folder).as_posix()}", file.read_bytes())

    def delete(self, key):
        self._client.delete_object(Bucket=self.name, Key=key)

    def contents(self):
        return {key: self.get(key) for key in self.keys()}

    def deny(self, action):
        statement = {"Effect": "Deny", "Principal": "*", "Action": action, "Resource": f"arn:aws:s3:::{self.name}/*"}
        policy = json.dumps({"Version": "2012-10-17", "Statement": [statement]})
        self._client.put_bucket_policy(Bucket=self.name, Policy=policy)


def _serve():
    from moto.moto_server.werkzeug_app import create_backend_app
    from werkzeug.serving import make_server

    app, lock = create_backend_app("s3"), threading.Lock()

    def one_at_a_time(environment, respond):  # S3 makes each request atomic, and moto does not
        with lock:
            return list(app(environment, respond))

    def listen(port):
        server = make_server("127.0.0.1", port, one_at_a_time, threaded=True)
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        return server

    server = listen(0)
    port = server.port
    print(port, flush=True)
    for command in sys.stdin:
        if command == "away\n" and server is not None:
            server.shutdown()
            server.server_close()
            server = None
        elif command == "back\n" and server is None:
            server = listen(port)
        print("done", flush=True)


if __name__ == "__main__":
    _serve()
