from fastmcp import FastMCP
from fastmcp.server.dependencies import get_http_request

mcp = FastMCP("Hello")


@mcp.tool
def whoami() -> str:
    """Say who is calling."""
    return get_http_request().headers["X-Forwarded-Email"]


mcp.run(transport="http", host="127.0.0.1", port=8000)
