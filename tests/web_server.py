"""A static web server, which can be watched and made to misbehave."""

import time
from dataclasses import dataclass, field
from pathlib import Path

from werkzeug.utils import send_file
from werkzeug.wrappers import Response


@dataclass
class Site:
    folder: Path
    url: str = ""
    requests: list = field(default_factory=list)
    before: object = None  # given the method and the path, may return a status, or "drop"
    pause: float = 0.0  # in seconds, after each tenth of a file that `before` calls "slow"
    headers: dict = field(default_factory=dict)  # of those answers
    ranges: bool = True
    authorized: set = field(default_factory=set)  # the paths that were asked for with credentials

    def fail(self, ending, answer, times=1, method="GET"):
        """Answer so to the next requests for a file. Return the answers still to be given."""
        left = [answer] * times
        self.before = lambda how, path: (
            how == method and path.endswith(ending) and left and left.pop()
        )
        return left

    def __call__(self, request, respond):
        self.requests.append(asked := (request["REQUEST_METHOD"], request["PATH_INFO"]))
        if "HTTP_AUTHORIZATION" in request:
            self.authorized.add(asked[1])
        file, status = self.folder / asked[1].lstrip("/"), self.before and self.before(*asked)
        if status == "drop":
            respond("200 OK", [("Content-Length", "1000000")])
            return [b"cut short"]
        if status == "slow":
            return self._slowly(b"".join(send_file(file, request)(request, respond)))
        if status or not file.is_file():
            return Response("No.", status or 404, self.headers)(request, respond)
        return send_file(file, request, conditional=self.ranges)(request, respond)

    def _slowly(self, content):
        step = len(content) // 10 + 1
        for first in range(0, len(content), step):
            yield content[first : first + step]
            time.sleep(self.pause)
