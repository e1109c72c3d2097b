"""A client of coatcheck's private API, with the standard library only.

As a program, it calls an API as a user, and has them connect first if need be:

    COATCHECK_ADMIN_TOKEN=... python3 coatcheck_client.py ADMIN_URL USER PROVIDER API_URL
"""

import json
import os
import sys
import urllib.error
import urllib.parse
import urllib.request


class Error(Exception):
    """A refusal by the private API. code is its fixed word, such as "unavailable"."""

    def __init__(self, status, problem):
        super().__init__(problem["message"])
        self.status = status
        self.code = problem["error"]


class MustConnect(Error):
    """The user has no connection to the provider, or a dead one."""


class Coatcheck:
    def __init__(self, url, admin_token):
        self._url = url.rstrip("/")
        self._admin_token = admin_token
        # Tokens must not go through a proxy that the environment happens to name.
        self._opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def link(self, user, provider, return_to=""):
        """Returns a consent link. Its one-time code goes to return_to, or is shown."""
        return self._call("POST", ["connect"], {"user": user, "provider": provider, "return_to": return_to})["url"]

    def confirm(self, user, code):
        """Stores the connection. user must be who gave you the code, by your own login."""
        return self._call("POST", ["connect", "confirm"], {"user": user, "code": code})

    def token(self, user, provider, rejected=None):
        """Returns a fresh access token. rejected is one that the API has just refused."""
        path = ["users", user, "tokens", provider]
        if rejected:
            return self._call("POST", path + ["refresh"], {"rejected": rejected})["access_token"]
        return self._call("GET", path)["access_token"]

    def get(self, user, provider, url):
        """Returns the body at url, as the user. On a 401 it refreshes, and tries once more."""
        token = self.token(user, provider)
        try:
            return _get(url, token)
        except urllib.error.HTTPError as e:
            if e.code != 401 or e.url != url:
                raise
        return _get(url, self.token(user, provider, rejected=token))

    def _call(self, method, path, body=None):
        url = self._url + "/v1/" + "/".join(urllib.parse.quote(part, safe="").replace(".", "%2E") for part in path)
        data = None if body is None else json.dumps(body).encode()
        request = urllib.request.Request(url, data, {"Content-Type": "application/json"}, method=method)
        request.add_unredirected_header("Authorization", "Bearer " + self._admin_token)
        try:
            with self._opener.open(request, timeout=30) as response:
                return json.load(response)
        except urllib.error.HTTPError as e:
            problem = json.load(e)
            kind = MustConnect if problem["error"] in ("not_connected", "needs_consent") else Error
            raise kind(e.code, problem) from None


def _get(url, token):
    request = urllib.request.Request(url)
    request.add_unredirected_header("Authorization", "Bearer " + token)  # a redirect goes without it
    with urllib.request.urlopen(request, timeout=30) as response:
        return response.read()


def main(admin_url, user, provider, api_url):
    coatcheck = Coatcheck(admin_url, os.environ["COATCHECK_ADMIN_TOKEN"])
    try:
        body = coatcheck.get(user, provider, api_url)
    except MustConnect:
        print("Open", coatcheck.link(user, provider), "and paste the code here:", flush=True)
        coatcheck.confirm(user, input())
        body = coatcheck.get(user, provider, api_url)
    print(body.decode())


if __name__ == "__main__":
    if len(sys.argv) != 5 or "COATCHECK_ADMIN_TOKEN" not in os.environ:
        sys.exit(__doc__)
    try:
        main(*sys.argv[1:])
    except (Error, urllib.error.URLError) as e:
        sys.exit(str(e))
