"""A FastMCP server with no authentication code, which calls Gitea as its user.

Run it in this folder:

    GITEA_URL=https://git.example.com uvicorn server:app --host 127.0.0.1 --port 8000

Give coatcheck a provider named gitea, with the scopes write:user and write:repository, and this route:

    - path: /mcp
      upstream: http://127.0.0.1:8000/mcp
      mcp: true
      token: gitea
      tools:
        create_repo: {confirm: true}
        delete_repo: {deny: true}
"""

import os
from urllib.parse import quote

import httpx
from fastmcp import FastMCP
from fastmcp.exceptions import ToolError
from fastmcp.server.dependencies import get_http_request
from refusal import PassOnRefusals, report_refusal

mcp = FastMCP("Gitea")
gitea = httpx.AsyncClient(base_url=os.environ["GITEA_URL"] + "/api/v1")


async def call_gitea(method: str, path: str, body: dict[str, str] | None = None) -> httpx.Response:
    # This is the user's token at Gitea. FastMCP's get_http_headers() would leave it out.
    authorization = get_http_request().headers.get("Authorization")
    if authorization is None:
        raise ToolError("coatcheck sent no token: name a provider in the route's token setting")
    response = await gitea.request(method, path, json=body, headers={"Authorization": authorization})
    if response.status_code == httpx.codes.UNAUTHORIZED:
        report_refusal()
    if not response.is_success:
        raise ToolError(f"Gitea answered {response.status_code}")
    return response


@mcp.tool
async def whoami() -> str:
    """Say who is calling."""
    return get_http_request().headers["X-Forwarded-Email"]


@mcp.tool
async def list_repos() -> str:
    """List the user's repositories, one on each line."""
    response = await call_gitea("GET", "/user/repos")
    return "\n".join(repo["full_name"] for repo in response.json())


@mcp.tool
async def create_repo(name: str) -> str:
    """Create a repository."""
    response = await call_gitea("POST", "/user/repos", {"name": name})
    return f"Created {response.json()['full_name']}"


@mcp.tool
async def delete_repo(owner: str, name: str) -> str:
    """Delete a repository."""
    await call_gitea("DELETE", f"/repos/{quote(owner, safe='')}/{quote(name, safe='')}")
    return f"Deleted {owner}/{name}"


app = PassOnRefusals(mcp.http_app())
